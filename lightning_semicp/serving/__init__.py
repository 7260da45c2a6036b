"""Prediction sets from a saved calibration, and a watch on them, with NumPy alone.

This folder also installs on its own, as `semicp_serving`, so its imports are relative.
"""

from .messages import SemiCPWarning
from .monitor import Monitor
from .predictor import Predictor

__all__ = ["Monitor", "Predictor", "SemiCPWarning"]
