"""Finding loaders, reading batches, and sharing rows among processes."""
