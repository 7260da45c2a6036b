"""What is kept of a calibration: its file format, and checksums of the weights."""
