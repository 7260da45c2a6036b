"""Conditions: which rows share a threshold, and the bounds that it keeps within."""

from lightning_semicp.conformal.released import StandIn

Cells = Thresholds = StandIn  # as pickles of release 1 name them
