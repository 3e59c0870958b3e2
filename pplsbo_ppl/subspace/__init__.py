"""PPLS as a NumPyro model with its inference, and PLS and PCA."""
