"""NumPyro's continuous distributions as plain data, computed without JAX.

A value's score is the standard normal quantile of its cumulative probability. A vector's entries
lie along the last axis of an array.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pplsbo_ppl.errors import counted, suggest
from pplsbo_ppl.problem.checks import finite_number
from pplsbo_ppl.problem.limits import MAX_VARIABLES, check_limit

REACH = 5.0  # the score out to which the search looks: 3 values in 10 million lie beyond it
_EDGE = 8.0  # the score of a value at an end of the support, or beyond


class _Family(NamedTuple):
    arguments: dict[str, float | None]  # NumPyro's, in order, with their defaults
    scipy: str
    translate: Callable[..., tuple[Any, ...]]  # to SciPy's shapes, loc and scale
    log: bool = False  # whether its values span decades


def _truncation(loc: Any, scale: Any, low: Any, high: Any) -> tuple[Any, ...]:
    return (low - loc) / scale, (high - loc) / scale, loc, scale


_LOCATED: dict[str, float | None] = {"loc": 0.0, "scale": 1.0}
_FAMILIES = {
    "Normal": _Family(_LOCATED, "norm", lambda loc, scale: (loc, scale)),
    "LogNormal": _Family(_LOCATED, "lognorm", lambda loc, s: (s, 0, np.exp(loc)), log=True),
    "TruncatedNormal": _Family(
        _LOCATED | {"low": -math.inf, "high": math.inf}, "truncnorm", _truncation
    ),
    "HalfNormal": _Family({"scale": 1.0}, "halfnorm", lambda scale: (0, scale)),
    "Uniform": _Family({"low": 0.0, "high": 1.0}, "uniform", lambda low, high: (low, high - low)),
    "LogUniform": _Family({"low": None, "high": None}, "loguniform", lambda *a: a, log=True),
    "Gumbel": _Family(_LOCATED, "gumbel_r", lambda loc, scale: (loc, scale)),
    "Weibull": _Family(
        {"scale": None, "concentration": None}, "weibull_min", lambda scale, k: (k, 0, scale)
    ),
    "Gamma": _Family({"concentration": None, "rate": 1.0}, "gamma", lambda k, r: (k, 0, 1 / r)),
    "InverseGamma": _Family(
        {"concentration": None, "rate": 1.0}, "invgamma", lambda k, r: (k, 0, r), log=True
    ),
    "Chi2": _Family({"df": None}, "chi2", lambda df: (df,)),
    "Beta": _Family({"concentration1": None, "concentration0": None}, "beta", lambda *a: a),
    "Exponential": _Family({"rate": 1.0}, "expon", lambda rate: (0, 1 / rate)),
    "Laplace": _Family(_LOCATED, "laplace", lambda loc, scale: (loc, scale)),
    "Logistic": _Family(_LOCATED, "logistic", lambda loc, scale: (loc, scale)),
    "StudentT": _Family({"df": None} | _LOCATED, "t", lambda *a: a),
    "Cauchy": _Family(_LOCATED, "cauchy", lambda loc, scale: (loc, scale)),
    "HalfCauchy": _Family({"scale": 1.0}, "halfcauchy", lambda scale: (0, scale), log=True),
    "Pareto": _Family({"scale": None, "alpha": None}, "pareto", lambda s, a: (a, 0, s), log=True),
}
_MULTIVARIATE = "MultivariateNormal"
_MATRICES = ("covariance_matrix", "precision_matrix", "scale_tril")
_NAMES = (*_FAMILIES, _MULTIVARIATE)
_TRUNCATED = tuple(f"{side}TruncatedDistribution" for side in ("Left", "Right", "TwoSided"))


@dataclass(frozen=True, repr=False)
class Distribution:
    """The distribution of one number, or of a vector of `size` numbers. Make one with `read`."""

    name: str
    arguments: tuple[tuple[str, Any], ...]  # by NumPyro's names: floats, or tuples of them
    size: int | None = None

    @staticmethod
    def read(given: Any) -> "Distribution":
        """Read a NumPyro distribution, or its name and arguments, as in {"Normal": [0, 1]}."""
        if isinstance(given, Distribution):
            return given
        if type(given).__module__.startswith("numpyro.distributions"):
            return _from_numpyro(given)
        if not isinstance(given, Mapping) or len(given) != 1:
            raise TypeError(
                "A distribution must be one of NumPyro's, such as dist.Normal(100, 10), or its "
                f"name and arguments, such as {{ Normal = [100, 10] }}, not {given!r:.80}."
            )
        [(name, arguments)] = given.items()
        if name not in _NAMES:
            raise ValueError(f"The distribution {name!r:.80} is unknown. {suggest(name, _NAMES)}")
        named = _named(name, arguments)
        return _multivariate(named) if name == _MULTIVARIATE else _univariate(name, named)

    def to_data(self) -> dict[str, dict[str, Any]]:
        """Return what `read` takes, in a form that JSON can hold."""
        arguments = {key: np.array(value).tolist() for key, value in self._stated.items()}
        if self.size and not any(isinstance(value, list) for value in arguments.values()):
            first = next(iter(arguments))
            arguments[first] = [arguments[first]] * self.size
        return {self.name: arguments}

    @property
    def correlated(self) -> bool:
        return self.name == _MULTIVARIATE

    @property
    def log(self) -> bool:
        """Whether its values are best placed on a log scale."""
        return not self.correlated and _FAMILIES[self.name].log

    def sized(self, size: int | None) -> "Distribution":
        """Return the distribution of `size` independent values, unless it is a vector's already."""
        if size and self.size and size != self.size:
            raise ValueError(f"The distribution has {self.size} entries, but the size is {size}.")
        return replace(self, size=self.size or size)

    def entries(self) -> list["Distribution"]:
        """Return the distribution of each entry, taken alone."""
        if self.correlated:
            spreads = np.linalg.norm(self.factor, axis=1)
            pairs = zip(self._values["loc"], spreads, strict=True)
            return [Distribution.read({"Normal": list(pair)}) for pair in pairs]
        if not any(isinstance(value, tuple) for _, value in self.arguments):
            return [replace(self, size=None)] * (self.size or 1)
        rows = np.stack(np.broadcast_arrays(*self._values.values()), axis=1).tolist()
        return [Distribution(self.name, tuple(zip(self._values, r, strict=True))) for r in rows]

    def at(self, scores: Any) -> np.ndarray:
        """Return the values at these scores. Independent scores give correlated entries."""
        scores, given = np.asarray(scores, dtype=float), self._values
        if self.correlated:
            return given["loc"] + scores @ self.factor.T
        if self.name == "Normal":
            return given["loc"] + given["scale"] * scores
        if self.name == "LogNormal":
            return np.exp(given["loc"] + given["scale"] * scores)
        from scipy.special import ndtr

        # Each half is counted from its own end, where small probabilities keep their digits.
        scores, *arguments = np.broadcast_arrays(scores, *self._translated)
        values = np.empty(scores.shape)
        for half, quantile in (scores <= 0, self._scipy.ppf), (~(scores <= 0), self._scipy.isf):
            values[half] = quantile(ndtr(-abs(scores[half])), *(a[half] for a in arguments))
        return values.clip(*self.support)

    def scores(self, values: Any) -> np.ndarray:
        """Return the scores of these values: the inverse of `at`."""
        values, given = np.asarray(values, dtype=float), self._values
        if self.correlated:
            return (values - given["loc"]) @ np.linalg.inv(self.factor).T
        if self.name == "Normal":
            return (values - given["loc"]) / given["scale"]
        from scipy.special import ndtri

        with np.errstate(all="ignore"):
            below = self._scipy.cdf(values, *self._translated)
            above = self._scipy.sf(values, *self._translated)
        scores = np.where(below < above, ndtri(below), -ndtri(above))
        return np.nan_to_num(scores, nan=np.nan, posinf=_EDGE, neginf=-_EDGE)

    def log_density(self, values: Any) -> np.ndarray:
        """Return the log density of each value, or of each whole vector."""
        if self.correlated:
            each = -0.5 * self.scores(values) ** 2 - np.log(np.diag(self.factor))
            return (each - 0.5 * math.log(2 * math.pi)).sum(axis=-1)
        with np.errstate(all="ignore"):
            each = self._scipy.logpdf(np.asarray(values, dtype=float), *self._translated)
        return np.asarray(each.sum(axis=-1) if self.size else each)

    @cached_property
    def support(self) -> tuple[Any, Any]:
        """The least and the greatest value, which may be infinite."""
        if "low" in self._values:
            return self._values["low"], self._values["high"]
        if self.name in ("Normal", "LogNormal", _MULTIVARIATE):
            return (0.0 if self.log else -math.inf), math.inf
        low, high = self._scipy.support(*self._translated)
        return low, high

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The values of a single number at the scores -`REACH` and `REACH`."""
        with np.errstate(all="ignore"):
            low, high = self.at([-REACH, REACH]).tolist()
        return low, high

    @cached_property
    def factor(self) -> np.ndarray:
        """The lower Cholesky factor of a multivariate normal's covariance."""
        key, matrix = list(self._values.items())[1]
        if key == "scale_tril":
            return matrix
        return np.linalg.cholesky(matrix if key == "covariance_matrix" else np.linalg.inv(matrix))

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        return {key: np.array(value) for key, value in self.arguments}

    @property
    def _stated(self) -> dict[str, Any]:
        """The arguments, without the bounds that a truncated normal does not have."""
        return {key: value for key, value in self.arguments if np.isfinite(value).all()}

    @cached_property
    def _translated(self) -> tuple[Any, ...]:
        return _FAMILIES[self.name].translate(*self._values.values())

    @property
    def _scipy(self) -> Any:
        from scipy import stats  # slow to load, and a normal distribution does without it

        return getattr(stats, _FAMILIES[self.name].scipy)

    def __repr__(self) -> str:
        stated = (f"{key}={np.array(value).tolist()}" for key, value in self._stated.items())
        return f"{self.name}({', '.join(stated)})"


def _from_numpyro(given: Any) -> Distribution:
    shape = (*given.batch_shape, *given.event_shape)
    while type(given).__name__ in ("Independent", "ExpandedDistribution"):
        given = given.base_dist
    name, held = type(given).__name__, vars(given)
    if name in _TRUNCATED:
        name, held = f"Truncated{type(given.base_dist).__name__}", vars(given.base_dist) | held
    if name not in _NAMES:
        advice = "Shift or scale an uncertain input inside the simulation"
        if given.support.is_discrete:
            advice = "For a few separate values, use Cases"
        raise ValueError(
            f"The distribution {name} cannot be used. {advice}, or choose from {', '.join(_NAMES)}."
        )
    if len(shape) > 1:
        raise ValueError(
            f"This {name} has the shape {shape}, but a variable is a number or a vector. "
            "Declare one variable for each row."
        )
    if name == _MULTIVARIATE:  # NumPyro adds the other matrices after the one that it was given
        keys = ["loc", next(key for key in held if key in _MATRICES)]
    else:
        keys = [key for key in _FAMILIES[name].arguments if key in held]
    arguments = {key: _as_typed(held[key]) for key in keys}
    return Distribution.read({name: arguments}).sized(shape[0] if shape else None)


def _as_typed(argument: Any) -> Any:
    """Return Python numbers, with 0.1 in place of the float32 that is nearest to it."""
    array = np.asarray(argument)
    if array.dtype == np.float32:
        array = array.astype(str).astype(float)
    return array.item() if array.shape == (1,) else array.tolist()


def _named(name: str, arguments: Any) -> dict[str, Any]:
    """Return the arguments by name, whether they came as a table, a list or one number."""
    keys = ["loc", *_MATRICES] if name == _MULTIVARIATE else list(_FAMILIES[name].arguments)
    if isinstance(arguments, Mapping):
        for key in arguments:
            if key not in keys:
                raise ValueError(f"{name} has no argument {key!r:.80}. {suggest(key, keys)}")
        return dict(arguments)
    listed = arguments if isinstance(arguments, list | tuple) else [arguments]
    if len(listed) > len(keys):
        raise ValueError(
            f"{name} takes {counted(len(keys), 'argument')} ({', '.join(keys)}), not "
            f"{len(listed)}. For a vector, make an argument a list of its own."
        )
    return dict(zip(keys, listed, strict=False))


def _numbers(given: Any, what: str) -> Any:
    """Return a float, or a tuple of floats."""
    given = _as_typed(given) if hasattr(given, "shape") and not given.shape else given
    if not isinstance(given, list | tuple | np.ndarray):
        return finite_number(given, what)
    if not len(given):
        raise ValueError(f"{what} is an empty list.")
    check_limit(len(given), MAX_VARIABLES, "entries")
    return tuple(finite_number(entry, what) for entry in given)


def _univariate(name: str, named: dict[str, Any]) -> Distribution:
    arguments: dict[str, Any] = {}
    for key, default in _FAMILIES[name].arguments.items():
        value = named.get(key, default)
        if value is None:
            raise ValueError(f"{name} needs its argument {key}.")
        unbounded = default in (-math.inf, math.inf) and np.array_equal(value, default)
        arguments[key] = default if unbounded else _numbers(value, f"{name}'s {key}")
        signed = key == "loc" or (key in ("low", "high") and name != "LogUniform")
        if not signed and np.min(arguments[key]) <= 0:
            raise ValueError(f"{name}'s {key} must be above zero, not {value!r:.80}.")
    sizes = sorted({len(value) for value in arguments.values() if isinstance(value, tuple)})
    if len(sizes) > 1:
        raise ValueError(f"{name}'s arguments have different lengths: {sizes[0]} and {sizes[1]}.")
    if "low" in arguments and not np.less(arguments["low"], arguments["high"]).all():
        raise ValueError(f"{name}'s low must be below its high.")
    for key, value in arguments.items():
        if isinstance(value, tuple) and len(set(value)) == 1:
            arguments[key] = value[0]
    return Distribution(name, tuple(arguments.items()), sizes[0] if sizes else None)


def _multivariate(named: dict[str, Any]) -> Distribution:
    keys = [key for key in _MATRICES if key in named]
    if len(keys) != 1:
        raise ValueError(f"{_MULTIVARIATE} needs exactly one of {', '.join(_MATRICES)}.")
    what, given = f"{_MULTIVARIATE}'s {keys[0]}", named[keys[0]]
    listed = isinstance(given, list | tuple) or np.ndim(given)
    rows = tuple(_numbers(row, what) for row in given) if listed else ()
    if not rows or any(np.shape(row) != (len(rows),) for row in rows):
        raise ValueError(f"{what} must be a square matrix, given as a list of rows.")
    loc = _numbers(named.get("loc", 0.0), f"{_MULTIVARIATE}'s loc")
    loc = loc if isinstance(loc, tuple) else (loc,) * len(rows)
    if len(loc) != len(rows):
        raise ValueError(f"{what} has {counted(len(rows), 'row')}, but loc has {len(loc)} entries.")
    _check_matrix(np.array(rows), keys[0] == "scale_tril", what)
    return Distribution(_MULTIVARIATE, (("loc", loc), (keys[0], rows)), len(rows))


def _check_matrix(matrix: np.ndarray, triangular: bool, what: str) -> None:
    if (np.diag(matrix) <= 0).any():
        raise ValueError(f"{what} must have a diagonal above zero.")
    if triangular:
        if np.triu(matrix, 1).any():
            raise ValueError(f"{what} must be zero above its diagonal.")
        return
    spreads = np.sqrt(np.diag(matrix))
    correlations = matrix / np.outer(spreads, spreads)
    if not np.allclose(correlations, correlations.T, rtol=0, atol=1e-6):
        raise ValueError(f"{what} must be symmetric.")
    if np.linalg.eigvalsh(correlations)[0] < 1e-12:
        raise ValueError(
            f"{what} must be positive definite. Check that its correlations can hold together, "
            "and leave out any entry that the others determine."
        )
