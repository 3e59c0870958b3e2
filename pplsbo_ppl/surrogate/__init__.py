"""Models of the outputs: the default, the paper's and users' own, behind one protocol."""
