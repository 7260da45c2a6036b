"""Tasks: from a model's outputs and labels to rows, and from sets back to the outputs' shape."""
