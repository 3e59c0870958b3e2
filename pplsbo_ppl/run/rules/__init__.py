"""Outputs picked from a solver's own text files.

`rule` holds what the user wrote, and `files` applies every rule to a trial's folder. A rule has
either a pattern (`patterns`) or a table. A table is read in five steps: `lines` splits a line into
cells, `head` finds the first row under a heading and `extent` the others (with help from
`wording`), `pages` joins those that belong together, and `columns` takes the numbers from them.
"""
