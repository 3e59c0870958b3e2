"""Trials in SQLite, and what today's problem makes of them. No JAX."""
