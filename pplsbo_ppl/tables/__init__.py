"""Tables as people save them, read and written.

A source (`source`, `text`, `workbook`) offers grids: the ways to split it into cells. `header`
picks a grid and its header, `layout` keeps the rows of data, and `rows` or `frame` reads them.
"""
