"""The default surrogate: a warped Gaussian process over the whole cube and a subspace at once."""
