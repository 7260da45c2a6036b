"""The soft estimator, which is this project's own and not the paper's."""
