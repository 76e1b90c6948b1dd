"""What `calibration.detector` is built from: frames, their labels, and training."""
