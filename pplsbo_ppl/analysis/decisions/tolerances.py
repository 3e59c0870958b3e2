"""Tolerances as users give them: how far each variable may be off, either way. No JAX."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.checks import is_number
from pplsbo_ppl.problem.labels import labelled
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.problem.variables import Categorical, Real

ASSUMED = 0.005  # of a variable's range, where the user has given no tolerances


@dataclass(frozen=True)
class Tolerances:
    """By variable, with a vector's entries apart: an amount, and a share of the value."""

    amounts: Mapping[str, tuple[float, float]]

    @classmethod
    def read(cls, problem: Problem, given: Any) -> Self:
        """Read a number or a text such as "2%" for every real variable, or a dict of them."""
        given = labelled(given) or given
        if not isinstance(given, Mapping):
            amounts = dict.fromkeys(_reals(problem.region), _amount("every variable", given))
        else:
            amounts, vectors = {}, problem.declared.vectors
            for name in sorted(given, key=lambda name: name not in vectors):  # an entry's own wins
                amounts |= _entries(problem, name, given[name])
        if not amounts:
            raise ValueError('Give a tolerance to at least one variable, as in {"t": 0.05}.')
        return cls(amounts)

    @classmethod
    def assumed(cls, region: Region) -> Self:
        """Take a small share of each range, which on a log scale is that of the logarithm."""
        amounts = {}
        for name, real in _reals(region).items():
            width = math.log(real.high) - math.log(real.low) if real.log else real.high - real.low
            amounts[name] = (0, min(ASSUMED * width, 0.5)) if real.log else (ASSUMED * width, 0)
        return cls(amounts)

    def at(self, params: Mapping[str, Any]) -> dict[str, float]:
        return {
            name: own + share * abs(params[name]) for name, (own, share) in self.amounts.items()
        }

    def scatter(self, region: Region, params: Mapping[str, Any], errors: np.ndarray) -> np.ndarray:
        """Make perturbed designs (q, d) in the cube, from errors (q, d) between -1 and 1."""
        sizes = self.at(params)
        moved = (
            {**params, **{n: params[n] + way * s for n, s in sizes.items()}} for way in (-1, 1)
        )
        below, above, centre = region.encode([*moved, params])
        for name in sizes:
            if np.isnan(below[region.columns[name]]).any():
                raise ValueError(
                    f"With a tolerance of {sizes[name]:g}, {name!r} could be zero or less, but "
                    'it is on a log scale. Give a smaller one, or a share such as "5%".'
                )
        # A parabola through the three follows a log scale closely.
        return centre + errors * (above - below) / 2 + errors**2 * ((above + below) / 2 - centre)


def _reals(region: Region) -> dict[str, Real]:
    variables = ((name, region.variables[name]) for name in region.columns)
    return {name: variable for name, variable in variables if isinstance(variable, Real)}


def _entries(problem: Problem, name: str, given: Any) -> dict[str, tuple[float, float]]:
    declared, region = problem.declared, problem.region
    if name not in declared.given and name not in problem.variables:
        raise ValueError(f"There is no variable {name!r}. {suggest(name, declared.given)}")
    names = declared.vectors.get(name, (name,))
    listed = declared.flat({name: given}) if np.ndim(given) else dict.fromkeys(names, given)
    amounts = {entry: _amount(repr(entry), value) for entry, value in listed.items()}
    for entry, amount in amounts.items():
        if isinstance(problem.variables[entry], Categorical):
            raise ValueError(f"{entry!r} is one of several choices, so it has no tolerance.")
        if entry in region.fixed and any(amount):
            raise ValueError(
                f"{entry!r} is fixed, so the trials say nothing of its effect. Give it a narrow "
                "range and run some more, or leave its tolerance out."
            )
    return {entry: amount for entry, amount in amounts.items() if entry in region.columns}


def _amount(whose: str, given: Any) -> tuple[float, float]:
    text = given.strip() if isinstance(given, str) else ""
    try:
        size = float(given if is_number(given) else text.removeprefix("±").removesuffix("%"))
    except ValueError:
        size = math.nan
    if not 0 <= size < math.inf:
        raise (ValueError if is_number(given) or isinstance(given, str) else TypeError)(
            f"The tolerance of {whose} must be a number of at least 0, such as 0.05 for ±0.05, or "
            f'a share of the value such as "2%", not {given!r:.80}.'
        )
    return (0.0, size / 100) if text.endswith("%") else (size, 0.0)
