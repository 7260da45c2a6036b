"""The `semicp` command."""
