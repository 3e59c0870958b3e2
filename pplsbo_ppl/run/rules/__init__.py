"""Outputs picked from a solver's own text files.

`rule` holds what the user wrote, `search` applies one rule to one text, and `files` applies them
all to a trial's folder.
"""
