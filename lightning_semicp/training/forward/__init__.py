"""Running the model as Lightning would."""
