"""Finding before training what would go wrong after it."""
