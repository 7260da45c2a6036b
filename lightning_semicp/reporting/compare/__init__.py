"""`semicp compare`: finding runs, grouping and ranking them, and showing the result."""
