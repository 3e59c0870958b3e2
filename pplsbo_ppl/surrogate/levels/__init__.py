"""The default surrogate over several levels of fidelity."""
