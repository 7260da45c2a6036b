"""Prediction sets from a saved calibration, with NumPy alone."""

from lightning_semicp.serving.predictor import Predictor

__all__ = ["Predictor"]
