"""A calibration's priors: their terms in the misfit, and their map from standard normal scores.

d: parameters, which are the columns of the cube    g: deviations of the noise that are learnt
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.problem.cases import Cases
from pplsbo_ppl.problem.declaration import Declaration
from pplsbo_ppl.problem.distributions import REACH, Distribution
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.fidelity import Fidelity
from pplsbo_ppl.problem.limits import MAX_PARAMETERS, check_limit
from pplsbo_ppl.problem.shapes import list_shape
from pplsbo_ppl.problem.uncertain import Uncertain

_KNOTS = np.linspace(-REACH, REACH, 2001)  # scores
_MOST_NODES = 4000  # of the integral over a noise


def read_priors(declared: Declaration) -> dict[str, Distribution]:
    """Return each parameter's prior. Refuse the variables that a calibration has no use for."""
    priors = {}
    for name, variable in declared.written.items():
        if isinstance(variable, Uncertain):
            priors[name] = variable.distribution
        elif isinstance(variable, Fidelity):
            raise ValueError(
                f"A calibration cannot have levels of fidelity. Leave out the Fidelity {name!r}, "
                "and simulate at the level that you will design with."
            )
        elif getattr(variable, "scatter", None):
            raise ValueError(
                f"A calibration cannot have scatter. Make {name!r} Uncertain, to learn its value."
            )
        elif not isinstance(variable, Cases) and any(e.count > 1 for e in variable.entries()):
            raise ValueError(
                f"In a calibration, {name!r} needs a prior, such as "
                "pb.Uncertain(dist.Uniform(low, high)), or else a fixed value. What differs "
                "between experiments belongs in pb.Cases."
            )
    if not priors:
        raise ValueError("A calibration needs a parameter to learn: a pb.Uncertain with its prior.")
    check_limit(sum(prior.size or 1 for prior in priors.values()), MAX_PARAMETERS, "parameters")
    return priors


@dataclass(frozen=True)
class PriorTerm:
    """-2 log density of the parameters, less that of their medians, as a function in a formula.

    A parameter that has a log scale has the density of its logarithm.
    """

    priors: tuple[tuple[tuple[str, ...], Distribution], ...]  # each with its entries' names

    @classmethod
    def of(cls, priors: Mapping[str, Distribution], declared: Declaration) -> Expression:
        term = cls(tuple((declared.vectors.get(name, (name,)), priors[name]) for name in priors))
        return Expression("function", ((term, 0),))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for names, _ in self.priors for name in names)

    def __call__(self, values: Mapping[str, Any]) -> np.ndarray:
        total = np.zeros(())
        for names, prior in self.priors:
            entries = np.broadcast_arrays(*(np.asarray(values[name], float) for name in names))
            total = total + _deviance(prior.sized(len(names)), np.stack(entries, axis=-1))
        return total[..., None]


def _deviance(prior: Distribution, values: np.ndarray) -> np.ndarray:
    """Return -2 log density at (…, entries) values, less that at the prior's medians."""
    if prior.name == "LogNormal":  # SciPy's distributions take a second to load
        loc, scale = (np.array(value) for _, value in prior.arguments)
        return (((np.log(values) - loc) / scale) ** 2).sum(axis=-1)
    if prior.name == "Normal" or prior.correlated:
        return (prior.scores(values) ** 2).sum(axis=-1)
    medians = prior.at(np.zeros(values.shape[-1]))
    ratio = prior.log_density(values) - prior.log_density(medians)
    if prior.log:
        ratio += np.log(values / medians).sum(axis=-1)
    return -2 * ratio


def noise_term(squares: Expression, count: int, prior: Distribution) -> Expression:
    """Return -2 log likelihood of `count` residuals whose sd has a `prior`, from their `squares`.

    It is a sum over nodes in the logarithm of the sd, about as close as the data can tell apart.
    """
    low, high = np.log(prior.reach)
    nodes = int(np.clip((high - low) * math.sqrt(2 * count), 64, _MOST_NODES))
    edges = np.linspace(low, high, nodes + 1)
    logs = (edges[1:] + edges[:-1]) / 2
    masses = prior.log_density(np.exp(logs)) + logs + math.log(edges[1] - edges[0])
    offsets = _vector(masses - count * (logs - np.log(prior.at(0.0))))
    slopes = _vector(np.exp(-2 * logs) / 2)
    # The logarithm of the sum of exp(exponents), with the largest taken out against overflow.
    exponents = Expression.applied("-", offsets, Expression.applied("*", slopes, squares))
    largest = Expression("reduce", "max", (exponents,))
    shares = Expression.applied("exp", Expression.applied("-", exponents, largest))
    rest = Expression.applied("log", Expression("reduce", "sum", (shares,)))
    return Expression.applied("*", Expression.number(-2.0), Expression.applied("+", largest, rest))


def _vector(numbers: np.ndarray) -> Expression:
    return Expression("number", tuple(numbers.tolist()), shape=list_shape(len(numbers)))


class Scores(NamedTuple):
    """The map from the parameters' scores, and then the noises', each standard normal a priori.

    It takes NumPy or JAX arrays. Each prior is a table of its quantiles, which is exact for a
    normal or a log-normal one.
    """

    mixing: Array  # (d, d) from independent scores to those of each entry taken alone
    columns: Array  # (d, knots) of the cube
    log_noises: Array  # (g, knots)

    @classmethod
    def of(cls, priors: Mapping[str, Distribution], noises: Mapping[str, Distribution]) -> Self:
        from scipy.linalg import block_diag  # quick commands do without SciPy

        blocks = [
            prior.factor / np.linalg.norm(prior.factor, axis=1, keepdims=True)
            if prior.correlated
            else np.eye(prior.size or 1)
            for prior in priors.values()
        ]
        entries = [entry for prior in priors.values() for entry in prior.entries()]
        values = np.array([np.log(e.at(_KNOTS)) if e.log else e.at(_KNOTS) for e in entries])
        columns = (values - values[:, :1]) / (values[:, -1:] - values[:, :1])
        log_noises = [np.log(prior.at(_KNOTS)) for prior in noises.values()]
        return cls(block_diag(*blocks), columns, np.reshape(log_noises, (-1, len(_KNOTS))))

    @property
    def parameters(self) -> int:
        return len(self.columns)

    @property
    def dim(self) -> int:
        return len(self.columns) + len(self.log_noises)

    def alone(self, scores: Array) -> Array:
        """Return (…, d) the score of each parameter within its own prior, taken alone."""
        return scores[..., : self.parameters] @ self.mixing.T

    def designs(self, scores: Array) -> Array:
        """Return (…, d) points of the cube. Scores beyond its reach stay on its faces."""
        return _looked_up(self.columns, self.alone(scores)).clip(0, 1)

    def noises(self, scores: Array) -> Array:
        """Return (…, g) the deviations."""
        logs = _looked_up(self.log_noises, scores[..., self.parameters :])
        return scores.__array_namespace__().exp(logs.clip(-300, 300))

    def of_designs(self, designs: np.ndarray) -> np.ndarray:
        """Return (n, d) the scores of (n, d) points of the cube."""
        pairs = zip(designs.T, self.columns, strict=True)
        alone = np.array([np.interp(column, table, _KNOTS) for column, table in pairs])
        return np.linalg.solve(self.mixing, alone).T


def _looked_up(tables: Array, scores: Array) -> Array:
    """Interpolate in (k, knots) tables at (…, k) scores, and go straight on beyond their ends."""
    xp, place = scores.__array_namespace__(), (scores / REACH + 1) * (len(_KNOTS) // 2)
    knot = xp.nan_to_num(xp.floor(place)).clip(0, len(_KNOTS) - 2).astype(int)
    rows = np.arange(len(tables))
    below, above = tables[rows, knot], tables[rows, knot + 1]
    return below + (place - knot) * (above - below)
