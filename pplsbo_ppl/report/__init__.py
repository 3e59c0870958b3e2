"""Verdicts, plots and the HTML page, made from what `analysis` finds."""
