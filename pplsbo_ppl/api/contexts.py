"""From a design to the params of one simulation, where a problem has cases or uncertain inputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pplsbo_ppl.api.start import Params
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.store.trial_index import TrialIndex

_SPREAD = 3.0  # an initial design's scores lie within this, either way


def in_context(
    problem: Formulation, design: Mapping[str, Any], case: int = 0, scores: np.ndarray | None = None
) -> Params:
    """Return the flat params of one simulation of a design.

    Without `scores`, the design is built as it is drawn, and each uncertain input is at its median.
    """
    params, uncertainty = problem.cases.at(design, case), problem.uncertainty
    if uncertainty:
        given = np.zeros(uncertainty.dim) if scores is None else np.asarray(scores, float)
        values = uncertainty.values(design, given)
        names = uncertainty.names if scores is None else values
        params |= {name: float(values[name]) for name in names}
    return problem.coerce(params)


def in_every_case(problem: Formulation, design: Mapping[str, Any]) -> list[Params]:
    return [in_context(problem, design, case) for case in range(len(problem.cases))]


def as_proposed(
    problem: Formulation,
    entries: TrialIndex,
    design: np.ndarray,
    level: int,
    case: int,
    scores: np.ndarray | None,
) -> Params | None:
    """Return the params of a method's proposal, or None if it has been sent in every case."""
    region = problem.designed.region
    params = problem.levels.at(region.params(design), level)
    if problem.uncertainty:
        return in_context(problem, params, case, scores)
    # The way into the cube and back may change a last digit, so an earlier design is copied.
    is_same = ~region.is_new(entries.taken(level), design[None])
    for number in entries.ids("eligible", "current", level=level)[is_same][:1]:
        params = entries.designs[number].params
    sent = entries.cases_sent(params)
    free = [each for each in (case, *range(len(problem.cases))) if each not in sent]
    return in_context(problem, params, free[0]) if free else None


def another_context(
    problem: Formulation, entries: TrialIndex, rng: np.random.Generator
) -> Params | None:
    """Once every design has been tried, return one in a context that it has not had."""
    if problem.uncertainty:
        region = problem.designed.region
        return spread_out(problem, entries, region.params(region.sample(1, rng)[0]), rng)
    if not problem.cases:
        return None
    for number in entries.ids("eligible", level=problem.levels.last):
        design = entries.designs[number].params
        if len(entries.cases_sent(design)) < len(problem.cases):
            return spread_out(problem, entries, design, rng)
    return None


def spread_out(
    problem: Formulation, entries: TrialIndex, design: Params, rng: np.random.Generator
) -> Params:
    """Return a simulation of a design that only fills space.

    The cases take turns, and the uncertain inputs are drawn widely, except in a study's first
    simulation.
    """
    if not problem.has_contexts:
        return design
    sent = entries.cases_sent(design) if not problem.uncertainty else set()
    cases = np.roll(np.arange(len(problem.cases)), -len(entries)).tolist()
    case = next((case for case in cases if case not in sent), cases[0])
    if not len(entries) or not problem.uncertainty:
        return in_context(problem, design, case)
    return in_context(problem, design, case, rng.uniform(-1, 1, problem.uncertainty.dim) * _SPREAD)


def next_owed(
    problem: Formulation, entries: TrialIndex, wanted: Sequence[Params], rng: np.random.Generator
) -> Params | None:
    """Return a simulation that comes before any new design, if there is one.

    The `wanted` designs are the user's, and go to every case. So does the first design, which shows
    how the cases differ. It is also repeated with other uncertain inputs, to show which outputs
    depend on those.
    """
    first = _first_design(problem, entries)
    if problem.observed:  # every experiment counts in the fit
        wanted = [*wanted, *(entries.designs[n].params for n in entries.ids("initial")[-1:])]
    if first and (problem.uncertainty or not entries.has_a_design_in_every_case):
        wanted = [*wanted, first]
    for design in wanted:
        sent = entries.cases_sent(design)
        for case in range(len(problem.cases)):
            if case not in sent:
                return in_context(problem, design, case)
    if first and problem.uncertainty and entries.proposed == len(problem.cases):
        signs = rng.choice([-1.0, 1.0], problem.uncertainty.dim)
        return in_context(problem, first, 0, signs * rng.uniform(1, _SPREAD, len(signs)))
    return None


def _first_design(problem: Formulation, entries: TrialIndex) -> Params | None:
    """Return the earliest initial design that has failed in no case."""
    numbers = entries.ids("initial", "eligible", "informative", level=problem.levels.last)
    for number in numbers[:1] if problem.uncertainty else numbers:
        design = entries.designs[number]
        if all(entry.trial.state != "failed" for entry in design.trials.values()):
            return None if problem.designed.objection(design.params) else design.params
    return None
