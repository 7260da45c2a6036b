"""Calibrating within a Lightning run, and predicting with the result."""
