"""The forms that outputs and labels come in, their checks, and the few numbers kept a row."""
