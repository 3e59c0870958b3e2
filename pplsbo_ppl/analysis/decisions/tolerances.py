"""Tolerances as users give them: how far each variable may be off, either way, or the distribution
of its error. No JAX.

k: variables that have a tolerance
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import erf

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.checks import is_number
from pplsbo_ppl.problem.distributions import Distribution
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.labels import labelled
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.problem.variables import Categorical, Real

ASSUMED = 0.005  # of a variable's range, where the user has given no tolerances

Amount = tuple[float, float] | Distribution  # a uniform error's size and share of the value, or any


@dataclass(frozen=True)
class Tolerances:
    """By variable, with a vector's entries apart."""

    amounts: Mapping[str, Amount]
    correlated: tuple[tuple[tuple[str, ...], Distribution], ...] = ()  # entries that err together

    @classmethod
    def read(cls, problem: Formulation, given: Any) -> Self:
        """Read a number, a text such as "2%" or a distribution for every real variable, or a dict
        of them."""
        given, correlated = labelled(given) or given, []
        if not isinstance(given, Mapping):
            amounts = dict.fromkeys(_reals(problem.region), _amount("every variable", given))
        else:
            amounts, vectors = {}, problem.declared.vectors
            for name in sorted(given, key=lambda name: name not in vectors):  # an entry's own wins
                amounts |= _entries(problem, name, given[name])
                is_whole = _is_distribution(given[name]) and name in vectors
                if is_whole and (joint := Distribution.read(given[name])).correlated:
                    correlated.append((vectors[name], joint))
        if not amounts:
            raise ValueError('Give a tolerance to at least one variable, as in {"t": 0.05}.')
        return cls(amounts, tuple(correlated))

    @classmethod
    def assumed(cls, region: Region) -> Self:
        """Take a small share of each range, which on a log scale is that of the logarithm."""
        amounts: dict[str, Amount] = {}
        for name, real in _reals(region).items():
            width = math.log(real.high) - math.log(real.low) if real.log else real.high - real.low
            amounts[name] = (0, min(ASSUMED * width, 0.5)) if real.log else (ASSUMED * width, 0)
        return cls(amounts)

    def at(self, params: Mapping[str, Any]) -> dict[str, float]:
        """Return how far each variable may be off. For a distribution that is half the range which
        holds 99.73% of it, as three standard deviations of a normal one do."""
        return {
            name: float(np.ptp(amount.at([-3, 3]))) / 2
            if isinstance(amount, Distribution)
            else amount[0] + amount[1] * abs(params[name])
            for name, amount in self.amounts.items()
        }

    def built(self, region: Region, params: Mapping[str, Any], scores: np.ndarray) -> np.ndarray:
        """Return (…, k) each variable's column of the cube, as built, at independent standard
        normal scores (…, k). It may lie outside the bounds."""
        scores, places = scores.copy(), {name: at for at, name in enumerate(self.amounts)}
        for names, joint in self.correlated:
            entries = [places[name] for name in names]
            scores[..., entries] = scores[..., entries] @ joint.factor.T
            scores[..., entries] /= np.linalg.norm(joint.factor, axis=1)
        columns = []
        for name, size in self.at(params).items():
            amount, own = self.amounts[name], scores[..., places[name]]
            if isinstance(amount, Distribution):
                values, least = params[name] + amount.at(own), params[name] + amount.reach[0]
            else:
                values, least = params[name] + size * erf(own / 2**0.5), params[name] - size
            if np.isnan(_column(region.variables[name], np.array(least))):
                raise ValueError(
                    f"With a tolerance of {size:g}, {name!r} could be zero or less, but "
                    'it is on a log scale. Give a smaller one, or a share such as "5%".'
                )
            columns.append(_column(region.variables[name], values.clip(least)))
        return np.stack(columns, axis=-1)


def _column(variable: Any, values: np.ndarray) -> np.ndarray:
    if not isinstance(variable, Real):
        return variable.encode(values.ravel())[:, 0].reshape(values.shape)
    low, high = variable.low, variable.high
    if variable.log:
        values, low, high = np.log(np.where(values > 0, values, np.nan)), np.log(low), np.log(high)
    return (values - low) / (high - low)


def _reals(region: Region) -> dict[str, Real]:
    variables = ((name, region.variables[name]) for name in region.columns)
    return {name: variable for name, variable in variables if isinstance(variable, Real)}


def _entries(problem: Formulation, name: str, given: Any) -> dict[str, Amount]:
    declared, region = problem.declared, problem.region
    if name not in declared.given and name not in problem.variables:
        raise ValueError(f"There is no variable {name!r}. {suggest(name, declared.given)}")
    names = declared.vectors.get(name, (name,))
    if _is_distribution(given) and name in declared.vectors:
        given = Distribution.read(given).sized(len(names)).entries()
    is_list = not _is_distribution(given) and np.ndim(given)
    listed = declared.flat({name: given}) if is_list else dict.fromkeys(names, given)
    amounts = {entry: _amount(repr(entry), value) for entry, value in listed.items()}
    for entry, amount in amounts.items():
        if isinstance(problem.variables[entry], Categorical):
            raise ValueError(f"{entry!r} is one of several choices, so it has no tolerance.")
        if entry in region.fixed and amount != (0, 0):
            raise ValueError(
                f"{entry!r} is fixed, so the trials say nothing of its effect. Give it a narrow "
                "range and run some more, or leave its tolerance out."
            )
    return {entry: amount for entry, amount in amounts.items() if entry in region.columns}


def _is_distribution(given: Any) -> bool:
    return isinstance(given, Distribution | Mapping) or type(given).__module__.startswith("numpyro")


def _amount(whose: str, given: Any) -> Amount:
    if _is_distribution(given):
        try:
            return Real(0, 1, scatter=_of_one_number(given)).scatter  # which must lie round zero
        except (TypeError, ValueError) as error:
            raise type(error)(f"The tolerance of {whose}: {error}") from None
    text = given.strip() if isinstance(given, str) else ""
    try:
        size = float(given if is_number(given) else text.removeprefix("±").removesuffix("%"))
    except ValueError:
        size = math.nan
    if not 0 <= size < math.inf:
        raise (ValueError if is_number(given) or isinstance(given, str) else TypeError)(
            f"The tolerance of {whose} must be a number of at least 0, such as 0.05 for ±0.05, "
            f'a share of the value such as "2%", or a distribution, not {given!r:.80}.'
        )
    return (0.0, size / 100) if text.endswith("%") else (size, 0.0)


def _of_one_number(given: Any) -> Distribution:
    if (read := Distribution.read(given)).size:
        raise ValueError(f"{read} has {read.size} entries, where one number is needed.")
    return read
