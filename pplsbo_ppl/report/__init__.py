"""Diagnostics, plots, ArviZ export and the HTML page."""
