"""The default method, "ppls+"."""

from pplsbo_ppl.search.plus.method import PPLSPlus

__all__ = ["PPLSPlus"]
