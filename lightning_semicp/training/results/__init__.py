"""Where a calibration goes: checkpoints, folders and loggers."""
