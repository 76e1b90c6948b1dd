"""`python -m devices.probe`: a device's live readings, through the drivers that a run uses."""
