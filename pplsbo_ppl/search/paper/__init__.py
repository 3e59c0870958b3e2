"""PPLS-BO and the paper's three baselines."""
