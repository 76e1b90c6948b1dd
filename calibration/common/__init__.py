"""What every calibration shares: options, ground truth from a run, least squares, and saving a result."""
