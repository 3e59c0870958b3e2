"""Maximisers. Each takes a callable, and knows nothing of the model behind it."""
