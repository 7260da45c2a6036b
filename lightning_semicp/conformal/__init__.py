"""The method itself, on tensors. Nothing here imports the rest of the package."""
