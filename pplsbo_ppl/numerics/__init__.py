"""Precision, padding, compilation, threads and sampling: what every model needs of JAX."""
