"""Findings in plain words, with advice. docs/report.md gives the rule behind each."""
