"""`jax.jit` for small loops, where XLA's dearest optimisations take longer than they save."""

import functools
import gc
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


class Outgrowing:
    """A `light_jit` that drops its code on meeting more rows than ever before.

    A growing study has no more use for the smaller shapes, which keep some 15 MB each.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._rows = function, -1

    def compiled_for(self, rows: int) -> Callable[..., Any]:
        if rows > self._rows:
            # JAX's caches live as long as the function that they were made for.
            self._rows, self._compiled = rows, light_jit(functools.partial(self._function))
            gc.collect()
        return self._compiled


@functools.cache
def _is_known(name: str) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: 0, compiler_options={name: _WANTED[name]}).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
