"""The history as the search models it: limits on smooth pieces, and no more than it needs.

Which trials are feasible, and their objectives, stay as they were judged on every entry.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.problem.relaxation import Relaxation
from pplsbo_ppl.search.abridging import MOST_TERMS, Rows, abridged, binding
from pplsbo_ppl.search.formulas import signed_quantities
from pplsbo_ppl.search.interface import MOST_MODELS, History, Method, Proposal, State
from pplsbo_ppl.search.settings import Settings
from pplsbo_ppl.surrogate.settings import by_output

_FEW = 32  # limits, which are all modelled
_MOST = 50, 150  # limits that are, by the number of variables: about as many can be active
_MODELLED, _LOGS, _LINKS = "screening.modelled", "model.warped.logs", "link"  # keys of a state


@dataclass(frozen=True)
class Screened:
    """A method that sees only the `screened` history."""

    method: Method
    settings: Settings

    def propose(self, history: History, region: Region, state: State, key: int) -> Proposal:
        seen = screened(history)
        modelled = with_the_default(history, seen.goals.outputs, self.settings)
        found = self.method.propose(seen, region, carried(state, history, modelled), key)
        return replace(found, state={**found.state, _MODELLED: modelled})


def with_the_default(history: History, outputs: Sequence[str], settings: Settings) -> np.ndarray:
    """The columns of those `outputs` that have no model of the user's."""
    own = by_output(settings.surrogate, history.problem.needed_entries)
    return np.array([history.goals.columns[name] for name in outputs if name not in own], int)


def carried(state: State, history: History, modelled: np.ndarray) -> State:
    """For other outputs: a new one starts from the hyperparameters of the one most like it."""
    before = np.asarray(state.get(_MODELLED, modelled))
    if np.array_equal(before, modelled) or not len(before):
        return state
    outputs = np.concat([level.outputs for level in (*history.cheaper, history)])
    if before.max() >= outputs.shape[1]:  # a vector has turned out to have another length
        return {}
    likeness = correlations(outputs[:, modelled], outputs[:, before])
    donors = (likeness + 3 * (modelled[:, None] == before)).argmax(axis=1)
    logs = {k: v[donors] for k, v in state.items() if k.endswith(_LOGS) and len(v) == len(before)}
    return {key: v for key, v in state.items() if not key.startswith(_LINKS)} | logs


def correlations(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Between the columns of two arrays; 0 for a constant one."""
    units = [each / (np.abs(each).max(axis=0) + 1e-300) for each in (some, others)]
    units = [each - each.mean(axis=0) for each in units]
    left, right = (each / (np.linalg.norm(each, axis=0) + 1e-12) for each in units)
    return left.T @ right


def smoothed(history: History) -> History:
    """With `Goals.smooth`."""
    goals, smooth = history.goals, history.goals.smooth
    if smooth is goals:
        return history
    values = signed_quantities(smooth, history.problem.region, history.designs, history.outputs)
    values[:, : goals.count] = history.values[:, : goals.count]
    return replace(history, values=values, aims=smooth) if np.isfinite(values).all() else history


def screened(history: History) -> History:
    """Smoothed, with only the limits that threaten, and the outputs that they and the `abridged`
    objectives read. Every level of fidelity gets the same ones."""
    levels = [smoothed(level) for level in (*history.cheaper, history)]
    if len({level.goals for level in levels}) > 1:  # some piece is undefined at one of them
        levels = [*history.cheaper, history]
    goals = levels[-1].goals
    if len(goals.quantities) - goals.count > _FEW or len(goals.outputs) > MOST_TERMS:
        aims, kept = _choice(levels)
        levels = [level.narrowed(aims, kept) for level in levels]
    return replace(levels[-1], cheaper=tuple(levels[:-1]))


def shortened(history: History) -> History:
    """For the analyses, which model every output that they see. Where those are too many, it is
    the history of a smaller problem, with the limits and the entries that matter most."""
    levels, goals = [*history.cheaper, history], history.goals
    if len(goals.outputs) <= MOST_MODELS or not len(history.ids):
        return history
    aims, kept = _choice(levels)
    stand_ins = dict(zip((goals.quantities[at] for at in kept), aims.quantities, strict=True))
    problem = history.problem.narrowed(stand_ins, aims.outputs)
    aims = replace(aims, places=Goals.of(problem).places)
    levels = [replace(level.narrowed(aims, kept), problem=problem) for level in levels]
    return replace(levels[-1], cheaper=tuple(levels[:-1]))


def _choice(levels: Sequence[History]) -> tuple[Goals, np.ndarray]:
    goals, region = levels[-1].goals, levels[-1].problem.region
    order = np.argsort(np.concat([level.ids for level in levels]))
    designs, outputs, values = (
        np.concat([getattr(level, name) for level in levels])[order]
        for name in ("designs", "outputs", "values")
    )
    is_anchor = np.concat([np.isin(range(len(h.ids)), _anchors(h)) for h in levels])[order]
    named = Relaxation(region).named(designs, tuple(region.variables))
    named |= dict(zip(goals.outputs, outputs.T, strict=True))
    return _narrowed(goals, values, Rows(named, np.flatnonzero(is_anchor)), region.dim)


def _narrowed(goals: Goals, values: np.ndarray, rows: Rows, dim: int) -> tuple[Goals, np.ndarray]:
    """With the places of its quantities among those of `goals`."""
    count, most, kept = goals.count, int(np.clip(dim, *_MOST)), np.arange(len(goals.quantities))
    if crowded := len(kept) - count > _FEW:
        excess = goals.excess(values)[:, count:]
        kept = np.r_[:count, count + binding(excess, rows.anchors, most)]
    quantities = [abridged(goals.quantities[at], goals.columns, rows, most) for at in kept]
    return replace(goals.narrowed(kept, quantities), crowded=crowded), kept


def _anchors(history: History) -> np.ndarray:
    """The best row or the front, or else the least violating row."""
    if not len(history.ids) or (history.goals.count > 1 and history.feasible.any()):
        return history.front
    return np.array([history.leading])
