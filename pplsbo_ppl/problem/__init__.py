"""Variables, constraints, the unit cube and initial designs. No JAX."""
