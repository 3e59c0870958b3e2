"""Simulators, and the loop that keeps workers busy. No JAX."""
