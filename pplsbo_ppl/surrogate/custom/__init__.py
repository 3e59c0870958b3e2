"""Any NumPyro model of one output as a surrogate."""
