"""Estimators: from labeled and unlabeled rows to a distribution of scores."""
