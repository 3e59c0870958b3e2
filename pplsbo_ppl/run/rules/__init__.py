"""Outputs picked from a solver's own text files.

`rule` holds what the user wrote, and `files` applies every rule to a trial's folder. A rule has
either a pattern (`patterns`) or a table. A table is read in four steps: `lines` splits a line into
cells, `extent` finds the rows under one heading (with help from `wording`), `pages` joins those
that belong together, and `columns` takes the numbers from them.
"""
