"""Image data and networks, for the demo and the configs."""
