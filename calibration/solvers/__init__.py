"""The maths of each calibration, from observations to a fit, and pictures of its residuals."""
