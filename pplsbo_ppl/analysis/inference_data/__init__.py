"""Fits and studies as the groups of draws that ArviZ reads."""
