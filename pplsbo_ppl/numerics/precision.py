"""Double precision on the CPU, without a global switch."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from pplsbo_ppl.numerics import JAX_OPTIONS

P = ParamSpec("P")
R = TypeVar("R")

for _name, _value in JAX_OPTIONS.items():
    jax.config.update(_name, _value)


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate each entry from NumPy code into JAX code. Never use it inside `jit`.

    It also keeps the work off any GPU, most of whose memory JAX would take from the solver.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True), jax.default_device(_cpu()):
            return function(*args, **kwargs)

    return wrapper


def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out, so JAX chooses
        return None
