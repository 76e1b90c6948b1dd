"""What the runner judges the cars by, beside `devices.guard`. No I/O and no clock."""
