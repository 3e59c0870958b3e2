"""Fitting the default surrogate to every output: what is refitted when, and on which rows.

n: rows    d: columns of the cube    m: outputs    p: hyperparameters
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.surrogate.prediction import warped
from pplsbo_ppl.surrogate.warped.accelerator import (
    MARGINS,
    Column,
    Density,
    Layout,
    layout_of,
    maximise,
)
from pplsbo_ppl.surrogate.warped.model import PriorOptions
from pplsbo_ppl.surrogate.warped.posterior import GaussianProcess, Level
from pplsbo_ppl.surrogate.warped.terms import additive_grams
from pplsbo_ppl.surrogate.warped.tuning import WarpedTuning
from pplsbo_ppl.surrogate.warped.warps import OutputWarp, Span

_OFF = -30.0  # the log inverse length scale of a latent that an output ignores
_WIDEST_MARGIN = 20.0  # of an output's warp, which is then as good as straight
_LEAST_REPEATS = 3  # of a period within the list of variables


class WarpedState(NamedTuple):
    """What one fit hands to the next."""

    logs: np.ndarray = np.empty((0, 0))  # (any, p) for as many of the outputs as it had
    period: int = 0

    @classmethod
    def of(cls, process: GaussianProcess) -> "WarpedState":
        return cls(process.levels[0].logs, process.period)


def prior_options(rows: Observations, tuning: WarpedTuning) -> list[PriorOptions]:
    """Return each output's."""
    flags = zip(rows.noisy_outputs.tolist(), rows.goals.maximised.tolist(), strict=True)
    return [PriorOptions(noisy, maximised, tuning.priors) for noisy, maximised in flags]


def is_off(logs: np.ndarray, layout: Layout) -> bool:
    """Tell whether the output does without the subspace."""
    return bool((logs[layout.places["latent_inverse_length"]] <= _OFF).any())


def switched(logs: np.ndarray, layout: Layout, on: bool) -> np.ndarray:
    latents, logs = layout.places["latent_inverse_length"], logs.copy()
    logs[latents] = layout.centre[latents] if on else _OFF
    return logs


class _Mode(NamedTuple):
    logs: np.ndarray
    value: float

    @classmethod
    def near(cls, start: np.ndarray, column: Column, layout: Layout, steps: int) -> "_Mode":
        """Without the subspace, the model has scores of zero, so the two densities compare."""
        if not is_off(start, layout):
            found = maximise(start, column, layout, steps)
            return cls(found.logs, found.value)
        column = column._replace(scores=0 * column.scores)
        found = maximise(switched(start, layout, on=True), column, layout, steps)
        return cls(switched(found.logs, layout, on=False), found.value)


@dataclass(frozen=True)
class WarpedGP:
    """`iteration` counts a search's fits, which take turns at the dearer parts of the work.
    Without it, they are all done."""

    tuning: WarpedTuning = field(default_factory=WarpedTuning)
    warm: WarpedState = field(default_factory=WarpedState)
    iteration: int | None = None
    zeros: Array = 0.0  # (d,) see `with_column_warps`

    def fit(self, rows: Observations, subspace: CrossFit) -> GaussianProcess:
        """Find every output's hyperparameters. The complete rows must come first."""
        designs, outputs = rows.designs, rows.outputs
        grams, scores = additive_grams(designs, designs), subspace.scores(designs)
        priors = prior_options(rows, self.tuning)
        layouts = [layout_of(*subspace.basis.shape, each) for each in priors]

        def column(output: int, period: int) -> Column | None:
            """Return the rows that one output is fitted to, or None if it is constant."""
            known = np.flatnonzero(np.isfinite(outputs[:, output]))
            values = outputs[known, output]
            span, chosen = Span.of(values), self._chosen(len(known))
            unit = span.apply(values).clip(0, 1)
            if np.ptp(unit) < 1e-9:
                return None
            kept = known[chosen]
            own = grams if len(kept) == len(scores) else grams[:, kept][:, :, kept]
            lower, upper = span.apply(rows.goals.output_limits[:, output])
            beyond = tuple(np.clip(2 * np.array([-upper, lower - 1]), 0, _WIDEST_MARGIN))
            found = Column.of(designs[kept], scores[kept], own, period, unit[chosen])
            return found._replace(zeros=self.zeros, beyond=beyond)

        def fitted(warm: WarpedState) -> WarpedState:
            logs = []
            for output, layout in enumerate(layouts):
                start = warm.logs[output] if output < len(warm.logs) else None
                if start is None or self._is_due(output, len(designs)):
                    start = self._mode(column(output, warm.period), layout, start, output)
                logs.append(start)
            return WarpedState(np.array(logs), warm.period)

        def period_given(known: WarpedState) -> int:
            voters = range(min(len(known.logs), len(layouts), self.tuning.period_voters))
            columns = [column(output, known.period) for output in voters]
            return self._period(columns, known.logs, layouts[0], len(subspace.basis))

        with one_thread(len(designs)):
            warm = self.warm
            if warm.logs.shape[1] != len(layouts[0].centre):  # the number of latents has changed
                warm = warm._replace(logs=_relaid(warm.logs, layouts[0]))
            has_new_subspace = len(subspace.folds) == len(rows.results)
            if len(warm.logs) and has_new_subspace:
                warm = warm._replace(period=period_given(warm))
            found = fitted(warm)
            if not len(warm.logs) and self.iteration is None:
                # At the mode, the Matérn may have taken the slopes over, and would hide a period.
                centres = np.array([layout.centre for layout in layouts])
                period = period_given(WarpedState(found.logs)) or period_given(WarpedState(centres))
                found = fitted(warm._replace(period=period)) if period else found._replace(period=0)
        process = replace(self, warm=found).held(rows, subspace)
        return replace(process, known_grams=grams)

    def held(self, rows: Observations, subspace: CrossFit) -> GaussianProcess:
        """Condition on the rows, with the hyperparameters as the last fit left them."""
        logs, period = self.warm
        hyper, warps = layout_of(*subspace.basis.shape).hyper(logs), []
        for output, column in enumerate(rows.outputs.T):
            span = Span.of(values := column[np.isfinite(column)])
            below, above = (hyper[name][output, 0, 0] for name in MARGINS)
            warps.append(OutputWarp.of(span.apply(values).clip(0, 1), below, above, span))
        level = Level(
            context=rows.target,
            designs=rows.designs,
            targets=warped(warps, rows.outputs),
            warps=warps,
            priors=prior_options(rows, self.tuning),
            logs=logs,
            amplitude=np.ones(len(warps)),
            rho=np.zeros(len(warps)),
        )
        return GaussianProcess([level], subspace, period, self.zeros)

    def _is_due(self, output: int, rows: int) -> bool:
        if self.iteration is None or rows < self.tuning.settled_rows:
            return True
        return (self.iteration + output) % self._interval(output) == 0

    def _interval(self, output: int) -> int:
        """Proposals between an output's fits. The first is the objective's."""
        return max(2, math.ceil(len(self.warm.logs) / self.tuning.refits)) if output else 2

    def _mode(
        self, column: Column | None, layout: Layout, start: np.ndarray | None, output: int
    ) -> np.ndarray:
        """Climb from `start`, and now and then from the priors' centre as well."""
        if column is None:
            return layout.centre
        tuning, thorough = self.tuning, self.iteration is None
        steps = tuning.cold_steps if thorough else tuning.warm_steps
        fits = [] if start is None else [_Mode.near(start, column, layout, steps)]
        every = tuning.afresh_every * self._interval(output)
        afresh = self.iteration is None or (self.iteration + output) % every == 0
        if afresh or not fits or not np.isfinite(fits[0].value):
            fits.append(_Mode.near(layout.centre, column, layout, tuning.cold_steps))
        if afresh and column.scores.size:
            best = max(fits, key=lambda fit: fit.value).logs
            start = switched(
                layout.centre if thorough else best, layout, is_off(best, layout) and not thorough
            )
            fits.append(_Mode.near(start, column, layout, 2 * steps))
        return max(fits, key=lambda fit: fit.value).logs

    def _period(
        self, columns: Sequence[Column | None], logs: np.ndarray, layout: Layout, dim: int
    ) -> int:
        """Return the most probable period of the slopes' correlation, or 0 for none.

        Each is tried with most of the slopes' variance handed to the correlated part, against
        independent slopes of that variance or of the fitted one, so that it cannot win by its size.
        An output is as likely as not to follow the period, so one that does not has no veto.
        """
        periods = np.arange(1, min(dim // _LEAST_REPEATS, self.tuning.longest_period) + 1)
        odds = np.r_[0.0, -1 - np.log(periods)]
        kinds = ("own", "sparse", "correlated")
        own, sparse, correlated = (layout.places[f"{kind}_slope"].start for kind in kinds)
        for column, fit in zip(columns, logs, strict=False):
            if column is None or not len(periods):
                continue
            shared = fit[correlated] if column.period else -np.inf
            alone, alike = fit.copy(), fit.copy()
            alone[own] = np.logaddexp(2 * fit[own], 2 * shared) / 2
            alike[correlated] = max(fit[own], fit[sparse], shared)
            alike[[own, sparse]] = np.minimum(fit[[own, sparse]], alike[correlated] - 0.5)
            without = max(
                Density(alone, column._replace(period=0), layout).likelihood,
                Density(alike, column._replace(period=dim), layout).likelihood,
            )
            if np.isfinite(without):
                gains = [
                    Density(alike, column._replace(period=p), layout) for p in periods.tolist()
                ]
                odds += np.logaddexp([0, *(gain.likelihood - without for gain in gains)], 0)
        return int(odds.argmax())

    def _chosen(self, count: int) -> np.ndarray:
        """Return the latest rows, which lie where the search is, and an even spread of
        the others."""
        most = self.tuning.most_fitted_rows
        if count <= most:
            return np.arange(count)
        recent = count - most // 2
        return np.r_[np.linspace(0, recent - 1, most // 2).astype(int), recent:count]


def _relaid(logs: np.ndarray, layout: Layout) -> np.ndarray:
    """Return them with the latents' hyperparameters at their priors' centres, however many
    there were."""
    latents, size = layout.places["latent_inverse_length"], len(layout.centre)
    if not len(logs):
        return np.empty((0, size))
    after = logs[:, logs.shape[1] - (size - latents.stop) :]
    centres = np.tile(layout.centre[latents], (len(logs), 1))
    return np.hstack([logs[:, : latents.start], centres, after])
