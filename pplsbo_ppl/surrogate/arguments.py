"""The arguments that every surrogate model takes, checked and given their shapes."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def read_arguments(
    inputs: ArrayLike, outputs: ArrayLike | None, test_inputs: ArrayLike | None
) -> tuple[Array, Array | None, Array | None]:
    """Return (n, d) inputs, (n,) outputs and (q, d) test inputs."""
    points = _as_rows(inputs, "inputs")
    rows, columns = points.shape
    observed = None if outputs is None else jnp.asarray(outputs, dtype=float)
    if observed is not None and observed.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"outputs must have shape ({rows},), one value for each row of inputs, not "
            f"{observed.shape}. Use one model for each output."
        )
    tests = None if test_inputs is None else _as_rows(test_inputs, "test_inputs")
    if tests is not None and tests.shape[1] != columns:
        raise ValueError(f"test_inputs has {tests.shape[1]} columns, but inputs has {columns}.")
    return points, None if observed is None else observed.reshape(rows), tests


def _as_rows(values: ArrayLike, name: str) -> Array:
    array = jnp.asarray(values, dtype=float)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} must have shape (rows, columns), not {array.shape}.")
    return array.reshape(len(array), -1)
