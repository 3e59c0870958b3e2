"""Which cheaper level each output of each level follows, if any, and the fit that results.

Every level is first fitted by itself, as if it were the only one. An output keeps that fit unless a
link to a cheaper level makes its results more probable, so a useless level does no harm.

n, q: rows    m: outputs    p: hyperparameters of a link
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from pplsbo_ppl.surrogate.base import Joined
from pplsbo_ppl.surrogate.levels.chain import Chain, Stage
from pplsbo_ppl.surrogate.levels.link import (
    Given,
    LinkDensity,
    link_layout,
    log_jacobian,
    shared_warp,
)
from pplsbo_ppl.surrogate.warped.accelerator import Column, Density, layout_of, maximise
from pplsbo_ppl.surrogate.warped.posterior import WarpedFit
from pplsbo_ppl.surrogate.warped.terms import additive_grams
from pplsbo_ppl.surrogate.warped.warps import Span

_LEAST_ROWS = 4  # a level by itself sets its scale by its rows, so fewer than these flatter it
_FAVOUR = 1.0  # the log prior odds for a link
_HOPELESS = -3.0  # log odds
# A few rows cannot rank two good parents, and the dearer one has the rows nearer the optimum. It is
# followed if it has this share of a cheaper one's log odds.
_NEARER = 0.5
_RELINK = 5  # a link is refitted after so many proposals, and afresh after so many of its rows
_SETTLED_ROWS = 10  # up to which every row starts it afresh

Route = tuple[Stage, ...]  # of one output, from the level that stands by itself


class LinkState(NamedTuple):
    """What the links from one level to a cheaper one hand to the next fit."""

    logs: np.ndarray = np.empty(0)  # (m * p,) end to end, since p can differ between outputs
    odds: np.ndarray = np.empty(0)  # (m,) log odds against the level by itself
    rows: int = 0


class LevelFit(Joined):
    """One level's outputs, each in the chain that leads to it."""

    parts: Sequence[Chain]

    def condition(self, pending: np.ndarray, level: int | None = None) -> "LevelFit":
        """`level` is that of the pending designs, if not this one."""
        return LevelFit([part.condition(pending, level) for part in self.parts], self.columns)

    def owner(self, output: int) -> tuple[Chain, int]:
        return cast(tuple[Chain, int], super().owner(output))

    def variance_reduction(self, designs: np.ndarray, level: int) -> np.ndarray:
        """(q, m) the variance that a design would lose by its own result at `level`."""
        return self._gathered([part.variance_reduction(designs, level) for part in self.parts])


@dataclass
class Hierarchy:
    """Levels by their number, cheapest first. One with too few rows for a fit is left out."""

    alone: dict[int, WarpedFit] = field(default_factory=dict)
    routes: dict[int, list[Route]] = field(default_factory=dict)  # for each output
    links: dict[tuple[int, int], LinkState] = field(default_factory=dict)  # by level and parent

    def at(self, level: int) -> LevelFit:
        groups = defaultdict(list)
        for output, route in enumerate(self.routes[level]):
            groups[tuple(stage.level for stage in route)].append(output)
        chains = [self._chain([self.routes[level][j] for j in own]) for own in groups.values()]
        return LevelFit(chains, list(groups.values()))

    def below(self, level: int) -> "Hierarchy":
        kept = [own for own in self.alone if own < level]
        return Hierarchy({n: self.alone[n] for n in kept}, {n: self.routes[n] for n in kept})

    def add(
        self,
        level: int,
        fit: WarpedFit,
        warm: Mapping[tuple[int, int], LinkState],
        iteration: int | None = None,
    ) -> None:
        """Take the next level's own `fit`. `iteration` counts a search's proposals."""
        outputs = range(len(fit.logs))
        routes: list[Route] = [(Stage.first(level, fit, [output]),) for output in outputs]
        best = np.zeros(len(routes))
        for parent in self.alone:
            state = warm.get((level, parent), LinkState())
            if iteration is not None and _can_wait(state, fit):
                self.links[level, parent] = state
                continue
            stages, self.links[level, parent] = self._linked(level, fit, parent, state, iteration)
            odds = self.links[level, parent].odds
            for output in np.flatnonzero(odds > _NEARER * best):
                routes[output] = (*self.routes[parent][output], stages[output])
            best = np.maximum(best, odds)
        self.alone[level], self.routes[level] = fit, routes

    def _chain(self, routes: Sequence[Route]) -> Chain:
        first = self.alone[routes[0][0].level]
        stages = [Stage.joined(parts) for parts in zip(*routes, strict=True)]
        return Chain(stages, first.subspace.basis, first.period)

    def _linked(
        self, level: int, fit: WarpedFit, parent: int, state: LinkState, iteration: int | None
    ) -> tuple[list[Stage], LinkState]:
        """Each output's stage if it follows `parent`."""
        designs, count, below = fit.data.designs, len(fit.logs), self.at(parent)
        latest = slice(-fit.tuning.most_fitted_rows, None)
        joints = {id(chain): chain.joint(designs[latest]) for chain in below.parts}
        owners = [below.owner(output) for output in range(count)]
        layouts = [
            link_layout(*chain.basis.shape, presumed)
            for (chain, _), presumed in zip(owners, fit.presumed, strict=True)
        ]
        ends = np.cumsum([len(layout.centre) for layout in layouts])
        is_warm = len(state.logs) == int(ends[-1]) and len(state.odds) == count
        is_new = state.rows != len(designs) or iteration is None or not is_warm
        is_settled = is_warm and iteration is not None and len(designs) > _SETTLED_ROWS
        afresh = is_new and not (is_settled and len(designs) // _RELINK == state.rows // _RELINK)
        logs = np.split(state.logs, ends[:-1]) if is_warm else [each.centre for each in layouts]
        odds = state.odds.copy() if is_warm else np.zeros(count)
        additive, stages = additive_grams(designs[latest], designs[latest]), []
        for output, ((chain, place), layout) in enumerate(zip(owners, layouts, strict=True)):
            values = fit.data.outputs[latest, output]
            rows = np.flatnonzero(np.isfinite(values))
            mean, covariance = (part[place] for part in joints[id(chain)])
            warp = shared_warp(chain.warps[place], mean[rows], values[rows])
            if is_new or ((iteration or 0) + output) % _RELINK == 0:
                unit, x = (
                    Span.of(values[rows]).apply(values[rows]).clip(0, 1),
                    designs[latest][rows],
                )
                grams = additive[:, rows][:, :, rows]
                column = Column.of(x, (x - 0.5) @ chain.basis, grams, chain.period, unit)
                given = Given(warp.apply(values[rows]), mean[rows], covariance[np.ix_(rows, rows)])
                starts = [logs[output]] * is_warm + [layout.centre] * afresh
                steps = fit.tuning.cold_steps if afresh else fit.tuning.warm_steps * (1 + is_new)
                density = partial(LinkDensity, given)
                modes = [maximise(start, column, layout, steps, density) for start in starts]
                mode = max(modes, key=lambda mode: mode.value)
                logs[output] = mode.logs
                linked = mode.likelihood + log_jacobian(warp, values[rows], column.shares)
                scores = fit.subspace.scores(designs)[latest][rows]
                own = column._replace(scores=scores, period=fit.period)
                is_flat = np.ptp(unit) < 1e-9 or not np.nanstd(chain.stages[-1].targets[:, place])
                odds[output] = -1.0 if is_flat else _odds(linked, fit, output, own, values[rows])
            targets = warp.apply(fit.data.outputs[:, [output]])
            stages.append(Stage(level, designs, targets, [warp], logs[output][None]))
        return stages, LinkState(np.concat(logs), odds, len(designs))


def _can_wait(state: LinkState, fit: WarpedFit) -> bool:
    """Whether every output's link was so improbable that a few more rows cannot save it."""
    is_recent = 0 <= len(fit.data.designs) - state.rows < _RELINK
    return is_recent and len(state.odds) == len(fit.logs) and state.odds.max() < _HOPELESS


def _odds(linked: float, fit: WarpedFit, output: int, column: Column, values: np.ndarray) -> float:
    """Positive if a link with this log likelihood, in the user's units, is to be taken."""
    layout = layout_of(*fit.subspace.basis.shape, fit.presumed[output])
    alone = Density(fit.logs[output], column, layout).likelihood
    alone -= column.shares.sum() * np.log(Span.of(values).width)
    odds = float(np.nan_to_num(linked - alone + _FAVOUR, nan=-1.0).clip(-1e6, 1e6))
    is_early = len(values) < _LEAST_ROWS and np.isfinite(linked)
    return float(np.logaddexp(0, max(odds, -30))) if is_early else odds
