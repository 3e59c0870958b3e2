"""Problems written over a vector x, as SciPy writes them, in a study's terms.

The variables are x1, x2, …, the objective is f, or the objectives are f1, f2, …, and the
constraints are g1 <= 0, g2 <= 0, ….
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pplsbo_ppl.problem.cases import Cases
from pplsbo_ppl.problem.fidelity import Fidelity
from pplsbo_ppl.problem.uncertain import Uncertain

EQUALITY = 1e-6  # the tolerance of SciPy's equalities, times the limit where that is above one


def to_vector(params: Mapping[str, Any]) -> np.ndarray:
    """Return the params as an array: of floats, unless a choice is text."""
    values = list(params.values())
    return np.array(values, dtype=object if any(isinstance(v, str) for v in values) else float)


def read_bounds(bounds: Any) -> dict[str, Any]:
    """Return variables from pairs of bounds, from variables such as Integer, or from Bounds."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    bounds = bounds.tolist() if hasattr(bounds, "tolist") else bounds
    if isinstance(bounds, str | Mapping) or not isinstance(bounds, Iterable):
        raise TypeError(
            f"bounds must be a list with a pair (low, high) for each variable, not {bounds!r:.80}. "
            "For variables with names, use Problem and Study."
        )
    variables = {f"x{number}": given for number, given in enumerate(bounds, start=1)}
    if any(np.isscalar(given) for given in variables.values()):
        raise ValueError(f"bounds must be a list of pairs, like [(0, 1)], not {bounds!r:.80}.")
    for given in variables.values():
        is_context = isinstance(given, Fidelity | Cases | Uncertain)
        if is_context or getattr(given, "scatter", None):
            kind = type(given).__name__ if is_context else "scatter"
            raise ValueError(f"minimize takes no {kind}, since x holds only a design. Use Study.")
    return variables


def read_constraints(constraints: Any, variables: Mapping[str, Any]) -> list[Any]:
    """Return known constraints from SciPy's, from functions of x, or from text over x1, x2, …."""
    alone = isinstance(constraints, str | Mapping) or not isinstance(constraints, Iterable)
    listed = [constraints] if alone else constraints
    return [constraint for given in listed for constraint in _read(given, variables)]


def _read(given: Any, variables: Mapping[str, Any]) -> list[Any]:
    if isinstance(given, str):
        return [given]
    if hasattr(given, "A") and hasattr(given, "lb"):
        return _linear(given, variables)
    if hasattr(given, "lb"):  # a NonlinearConstraint, or Bounds
        return [_OfVector(getattr(given, "fun", np.ravel), (), _limits(given.lb, given.ub))]
    if isinstance(given, Mapping) and given.get("type") in ("ineq", "eq") and "fun" in given:
        limits = _limits(0, np.inf if given["type"] == "ineq" else 0)
        return [_OfVector(given["fun"], tuple(given.get("args", ())), limits)]
    if callable(given):
        return [_OfVector(given)]
    raise TypeError(
        "A constraint must be SciPy's LinearConstraint or NonlinearConstraint, a function of x, "
        f"or text such as 'x1 <= 2 * x2', not {given!r:.80}."
    )


@dataclass(frozen=True)
class _OfVector:
    """A function of x as a function of params, with SciPy's limits if it has any."""

    function: Callable[..., Any]
    args: tuple[Any, ...] = ()
    limits: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def __name__(self) -> str:
        return getattr(self.function, "__name__", "of x")

    def __call__(self, params: Mapping[str, Any], /) -> Any:
        value = self.function(to_vector(params), *self.args)
        if self.limits is None:
            return value
        lower, upper = self.limits
        value = np.ravel(value).astype(float)
        if lower.size not in (1, value.size):
            raise ValueError(f"A constraint has {lower.size} limits, but {value.size} value(s).")
        # Where there is no limit, any number passes and NaN does not.
        unlimited = np.where(np.isnan(value), np.nan, -1)
        below = np.where(lower > -np.inf, lower - value, unlimited)
        return np.concatenate([below, np.where(upper < np.inf, value - upper, unlimited)])


def _limits(lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.broadcast_arrays(np.ravel(lower).astype(float), np.ravel(upper).astype(float))
    if not (lower <= upper).all():
        raise ValueError(f"A constraint's limits are reversed or NaN: {lower} and {upper}.")
    slack = np.where(lower == upper, EQUALITY * np.maximum(1, abs(lower)), 0)
    return lower - slack, upper + slack


def _linear(given: Any, variables: Mapping[str, Any]) -> list[str]:
    """Return a LinearConstraint as text, which is fast to check and is stored with the study."""
    matrix = np.atleast_2d(given.A.toarray() if hasattr(given.A, "toarray") else given.A)
    if matrix.shape[1] != len(variables):
        raise ValueError(
            f"A LinearConstraint has {matrix.shape[1]} columns, but there are {len(variables)} "
            "variables."
        )
    if not np.isfinite(matrix).all():
        raise ValueError("A LinearConstraint's matrix must be finite.")
    lower, upper = (np.broadcast_to(x, len(matrix)).tolist() for x in _limits(given.lb, given.ub))
    texts = []
    for row, low, high in zip(matrix.tolist(), lower, upper, strict=True):
        terms = [f"{a!r} * {name}" for a, name in zip(row, variables, strict=True) if a]
        total = " + ".join(terms) or "0 * x1"
        before = f"{low!r} <= " if low > -np.inf else ""
        after = f" <= {high!r}" if high < np.inf else ""
        if before or after:
            texts.append(before + total + after)
    return texts
