"""Acquisitions, their maximisers, and the methods. Arrays in, a design out."""
