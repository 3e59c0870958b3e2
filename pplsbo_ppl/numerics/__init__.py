"""Precision, padding, compilation, threads and inference: what every model needs of JAX."""

# JAX's global options. The `pplsbo` command fills them in, and the library leaves them empty.
# `precision` applies them when JAX is first needed. Environment variables would reach solvers too.
JAX_OPTIONS: dict[str, object] = {}
