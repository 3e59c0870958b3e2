"""A posterior seen through the formulas: objectives, limits, and the problem solved on them."""
