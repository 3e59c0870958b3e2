"""`jax.jit` for small loops, where XLA's slowest optimisations take longer than they save."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_WANTED = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def light_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile in about half the time. The result cannot be called inside another `jit`."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        known = {name: value for name, value in _WANTED.items() if _is_known(name)}
        return jax.jit(function, compiler_options=known, **options)

    return lambda *arguments: compiled()(*arguments)


@functools.cache
def _is_known(name: str) -> bool:
    """Say whether this XLA accepts an option, since they come and go between releases."""
    try:
        jax.jit(lambda: 0, compiler_options={name: _WANTED[name]}).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
