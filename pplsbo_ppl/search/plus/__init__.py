"""The default method, "ppls+"."""
