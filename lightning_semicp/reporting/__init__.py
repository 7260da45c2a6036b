"""What people see of a calibration: its report, tables, plots and logs."""
