"""The search over several levels of fidelity."""
