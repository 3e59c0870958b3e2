"""Trials in SQLite, and tables read and written. No JAX."""
