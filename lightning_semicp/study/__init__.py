"""Repeated trials on saved outputs, with the baselines and ablations that only they need."""
