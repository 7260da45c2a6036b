"""Calibrating within a Lightning run, and predicting with the result."""

from lightning_semicp.training import packages as packages  # before anything imports Lightning
