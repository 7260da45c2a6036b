"""From thresholds to sets and p-values, on any device and in exported graphs."""
