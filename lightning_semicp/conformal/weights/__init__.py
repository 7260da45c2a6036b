"""Recognising the model that a calibration was made for."""
