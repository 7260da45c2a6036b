"""Distributions of scores, and the conformal quantile that is read off them."""
