"""What one proposal hands to the next, as named arrays that a study can store. No JAX."""

from collections.abc import Mapping
from typing import Any

import numpy as np

State = Mapping[str, np.ndarray]  # a cache: whatever reads it must also work from an empty one


def flatten(tree: Any, name: str) -> dict[str, np.ndarray]:
    """Turn nested named tuples of numbers and arrays into a `State`, under dotted names."""
    if not isinstance(tree, tuple):
        return {name: np.asarray(tree)}
    state: dict[str, np.ndarray] = {}
    for field, part in tree._asdict().items():  # type: ignore[attr-defined]
        state |= flatten(part, f"{name}.{field}")
    return state


def restore(blank: Any, name: str, state: State) -> Any:
    """Read back what `flatten` saved, or return `blank` if that is missing or has other shapes.

    An array that is empty in `blank` may have any length.
    """

    def fits(key: str, like: np.ndarray) -> bool:
        if key not in state or (saved := np.asarray(state[key])).ndim != like.ndim:
            return False
        free = int(like.shape[:1] == (0,))
        return saved.shape[free:] == like.shape[free:] and bool(np.isfinite(saved).all())

    def filled(like: Any, key: str) -> Any:
        if isinstance(like, tuple):
            parts = like._asdict().items()  # type: ignore[attr-defined]
            return type(like)(*(filled(part, f"{key}.{field}") for field, part in parts))
        return np.asarray(state[key], like.dtype) if np.ndim(like) else type(like)(state[key])

    if all(fits(key, like) for key, like in flatten(blank, name).items()):
        return filled(blank, name)
    return blank
