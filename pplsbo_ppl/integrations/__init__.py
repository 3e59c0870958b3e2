"""Adapters for other libraries, each optional."""
