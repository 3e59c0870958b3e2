"""JAX's global options, for the `pplsbo` command to fill in. The library leaves them empty.

They are applied when JAX is first needed, and not through the environment, which solvers inherit.
"""

JAX_OPTIONS: dict[str, object] = {}
