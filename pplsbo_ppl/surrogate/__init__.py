"""Gaussian processes as NumPyro models, their fits and their predictions."""
