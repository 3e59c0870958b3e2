"""The one way from observations to a posterior.

The search, `best`, `predict`, the report and ArviZ all come through `Model.fit`. The model owns its
state, and nothing above it reads a hyperparameter.

n: rows    d: columns of the unit cube    m: outputs
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pplsbo_ppl.numerics.arrays import correlations, without_gaps
from pplsbo_ppl.numerics.state import State, flatten, restore
from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.observations import Observations, Status
from pplsbo_ppl.problem.cube import Relaxation
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.subspace.directions import find_directions
from pplsbo_ppl.subspace.refinement import MOST_LATENTS, fill_the_space, refine
from pplsbo_ppl.subspace.settings import EM
from pplsbo_ppl.surrogate.base import Joined, Posterior, Rescaled
from pplsbo_ppl.surrogate.custom.posterior import CustomModel
from pplsbo_ppl.surrogate.levels import DiscrepancyState, with_cheaper_levels
from pplsbo_ppl.surrogate.settings import Absent, ModelSettings, by_output
from pplsbo_ppl.surrogate.warped.accelerator import layout_of
from pplsbo_ppl.surrogate.warped.fit import WarpedGP, WarpedState
from pplsbo_ppl.surrogate.warped.posterior import GaussianProcess
from pplsbo_ppl.surrogate.warped.tuning import WarpedTuning
from pplsbo_ppl.surrogate.warped.warps import Span

_SHORT_EM = EM(max_steps=20, tolerance=1e-3)
_CHEAP = 8000  # rows times columns; beyond this, a proposal refits fewer of the outputs
_MANY = 2000  # rows times outputs, from which the outputs take turns
_LEAST_REFITS = 3
_MOST_THOROUGH = 32  # outputs; with more, a full fit takes the hyperparameters from fewer rows
_MOST_PROJECTED = 32  # outputs that the subspace is learnt from
_REFITTING = WarpedTuning(
    warm_steps=4, cold_steps=15, settled_rows=10**9, afresh_every=10**9, most_fitted_rows=160
)


class _LevelState(NamedTuple):
    """What the fit of one level by itself hands to the next."""

    subspace: CrossFit
    warped: WarpedState
    outputs: np.ndarray = np.empty(0, int)  # that `warped` is for, as places among the problem's
    fits: int = 0
    checksum: int = -1  # of the rows that were fitted

    @classmethod
    def restored(cls, state: State, name: str, dim: int) -> "_LevelState":
        shape = np.shape(state.get(f"{name}.subspace.basis", ()))
        latent_dim = shape[1] if len(shape) == 2 else 0
        logs = np.empty((0, len(layout_of(dim, latent_dim).centre)))
        blank = cls(CrossFit.known(np.zeros((dim, latent_dim))), WarpedState(logs))
        return restore(blank, name, state)


class Fitted(Joined):
    """The `Posterior` of the dearest level that has results, with those of the cheaper ones."""

    def __init__(self, levels: Mapping[int, Joined], own: _LevelState) -> None:
        dearest = levels[max(levels)]
        super().__init__(dearest.parts, dearest.columns)
        self.levels, self._own = levels, own
        self.subspace, self.period = own.subspace, own.warped.period

    @property
    def latent_dim(self) -> int:
        return self.subspace.basis.shape[1]

    @property
    def users_outputs(self) -> list[int]:
        """The outputs that rest on a model of the user's."""
        owners = zip(self.parts, self.columns, strict=True)
        return [own[0] for part, own in owners if not isinstance(part, GaussianProcess)]

    def take(self, outputs: Sequence[int]) -> "Fitted":
        """Keep some outputs, given in rising order."""
        levels = {level: _taken(each, list(outputs)) for level, each in self.levels.items()}
        return Fitted(levels, self._own)

    def refitted(
        self, rows: Observations, subspace: CrossFit | None = None, start: "Fitted | None" = None
    ) -> "Fitted":
        """Fit the default model quickly to other `rows` of the dearest level, to be judged by the
        rest. It sets out from the priors or from an earlier refit, and never from this fit, whose
        hyperparameters have seen every row and can have picked out variables that explain noise.
        """
        subspace = subspace or CrossFit.known(np.zeros((rows.region.dim, 0)))
        warm = start._own.warped if start else WarpedState(period=self.period)
        process = WarpedGP(_REFITTING, warm, 1, rows.region.zeros).fit(rows, subspace)
        alone = Joined([process], [range(len(process.warps))])
        cheaper = {level: each for level, each in self.levels.items() if level < rows.target}
        posterior = with_cheaper_levels(alone, rows, cheaper, {}, _REFITTING, None)[0]
        own = _LevelState(subspace, WarpedState.of(process))
        return Fitted({**cheaper, rows.target: posterior}, own)


@dataclass(frozen=True)
class Model:
    """A search is `incremental`: it spreads the dearer parts of the work over its proposals. It is
    `rough` as well where a local fit will take over near an optimum."""

    settings: ModelSettings = field(default_factory=ModelSettings)
    incremental: bool = False
    rough: bool = False

    def fit(self, data: Observations, state: State, key: int) -> tuple[Fitted, State]:
        """Fit every level that has two results, going on from the `state` of an earlier fit."""
        iteration = restore(0, "model.iteration", state)
        turn = iteration if self.incremental else None
        levels: dict[int, Joined] = {}
        saved = flatten(iteration + 1, "model.iteration")
        with one_thread(len(data)):
            for level in range(data.target + 1):
                rows, name = data.at(level).informative, f"model.level{level}"
                if len(rows.results) < 2:
                    continue
                former = _LevelState.restored(state, name, data.region.dim)
                alone, own = self._alone(rows, former, key)
                warm = {at: restore(DiscrepancyState(), f"{name}.on{at}", state) for at in levels}
                levels[level], warm = with_cheaper_levels(
                    alone, rows, levels, warm, self.settings.tuning, turn
                )
                saved |= flatten(own, name)
                for parent, each in warm.items():
                    saved |= flatten(each, f"{name}.on{parent}")
        return Fitted(levels, own), saved

    def fit_within(
        self, rows: Observations, box: np.ndarray, state: State
    ) -> tuple[Posterior, State]:
        """Fit the default model to results in a (2, d) `box`, as if that were the whole cube.

        It has no subspace, which so few rows could not show.
        """
        dim, start, span = rows.region.dim, box[0], box[1] - box[0]
        own = _LevelState.restored(state, "model.local", dim)
        if not own.fits:  # the variables' period is the same everywhere, but nothing else is
            whole = _LevelState.restored(state, f"model.level{rows.target}", dim)
            own = own._replace(warped=own.warped._replace(period=whole.warped.period))
        places = _places(rows)
        model = self._default(rows, _carried(own, places, rows), own.fits)
        no_latents = CrossFit.known(np.zeros((dim, 0)))
        zeros = (rows.region.zeros + start).clip(0) / span
        rows = replace(rows, designs=(rows.designs - start) / span, noisy=False)
        process = replace(model, zeros=zeros if model.tuning.knows_zero else 0.0).fit(
            rows, no_latents
        )
        own = _LevelState(no_latents, WarpedState.of(process), places, own.fits + 1)
        return Rescaled(process, start, span), flatten(own, "model.local")

    def users_models(self, problem: Formulation, outputs: Sequence[str]) -> dict[int, CustomModel]:
        """Return them by their places in `outputs`. The default replaces one that is `Absent`."""
        chosen, models = by_output(self.settings.surrogate, problem.needed_entries), {}
        for column, name in enumerate(outputs):
            surrogate = chosen.get(name)
            if surrogate and not isinstance(surrogate.model, Absent) and problem.region.dim:
                units = None if surrogate.standardize else Relaxation(problem.region)
                models[column] = CustomModel(surrogate, units, rough=self.incremental)
        return models

    def check(self, problem: Formulation) -> None:
        """Refuse a user's model that cannot serve."""
        for model in self.users_models(problem, problem.outputs).values():
            model.check(problem.region.dim)

    def _alone(
        self, rows: Observations, state: _LevelState, key: int
    ) -> tuple[Joined, _LevelState]:
        """Fit one level as if it were the only one."""
        models = self.users_models(rows.problem, rows.goals.outputs)
        parts: list[Posterior] = [
            model.fit(rows.designs, rows.outputs[:, column], key, rows.target)
            for column, model in models.items()
        ]
        columns = [[column] for column in models]
        subspace = self._subspace(rows, state, key)
        if rest := [column for column in range(rows.outputs.shape[1]) if column not in models]:
            own = rows.with_outputs(rest) if models else rows
            places = _places(own)
            checksum = int(rows.ids.sum() + len(rows) * (1 + places.sum()))
            model = self._default(own, _carried(state, places, own), state.fits)
            if self.incremental and checksum == state.checksum and subspace is state.subspace:
                process = model.held(own, subspace)
            else:
                process = model.fit(own, subspace)
                state = _LevelState(
                    subspace, WarpedState.of(process), places, state.fits + 1, checksum
                )
            parts.append(process)
            columns.append(rest)
        return Joined(parts, columns), state._replace(subspace=subspace)

    def _default(self, rows: Observations, warm: WarpedState, fits: int) -> WarpedGP:
        tuning = self.settings.tuning
        if self.rough:
            tuning = tuning._replace(warm_steps=2, settled_rows=0, afresh_every=7)
        elif rows.outputs.shape[1] * len(rows) > _MANY:
            tuning = tuning._replace(settled_rows=30)
        if not self.incremental and rows.outputs.shape[1] > _MOST_THOROUGH:
            tuning = tuning._replace(most_fitted_rows=tuning.most_fitted_rows // 2)
        affordable = max(_LEAST_REFITS, tuning.refits * _CHEAP // rows.designs.size)
        tuning = tuning._replace(refits=min(tuning.refits, affordable))
        return WarpedGP(
            tuning,
            warm,
            fits if self.incremental else None,
            rows.region.zeros if tuning.knows_zero else 0.0,
        )

    def _subspace(self, rows: Observations, state: _LevelState, key: int) -> CrossFit:
        """Find it by PPLS, unless the last one can still serve."""
        tuning, chosen, results = self.settings.tuning, self.settings.latent_dim, rows.results
        fitted = len(state.subspace.folds)
        is_worn = self.incremental and state.fits % tuning.subspace_life == tuning.subspace_life - 1
        if fitted <= len(results) < tuning.regrowth * fitted and not is_worn:
            return state.subspace
        # PPLS compiles for each number of outputs, so keep that the same while they are screened.
        outputs = without_gaps(results.outputs)
        unit = Span.of(outputs).apply(outputs)
        width = min(max(len(rows.problem.outputs), unit.shape[1]), _MOST_PROJECTED)
        unit = unit[:, np.arange(width) * unit.shape[1] // width]
        designs, inference = results.designs, self.settings.inference or _SHORT_EM
        is_refined = tuning.latent_dim > 0 and fill_the_space(designs)
        usual = MOST_LATENTS if is_refined else tuning.latent_dim
        count = usual if chosen == "auto" else chosen
        found = find_directions(designs, unit, min(count, designs.shape[1]), inference, key)
        return refine(designs, unit, found, prune=chosen == "auto") if is_refined else found


def _taken(joined: Joined, outputs: list[int]) -> Joined:
    parts, columns = [], []
    for part, own in zip(joined.parts, joined.columns, strict=True):
        if places := [place for place, output in enumerate(own) if output in outputs]:
            parts.append(part.take(places) if isinstance(part, GaussianProcess) else part)
            columns.append([outputs.index(own[place]) for place in places])
    return Joined(parts, columns)


def _places(rows: Observations) -> np.ndarray:
    """Return the places of the modelled outputs among the problem's."""
    known = {name: place for place, name in enumerate(rows.problem.outputs)}
    return np.array([known.get(name, -1) for name in rows.goals.outputs])


def _carried(state: _LevelState, places: np.ndarray, rows: Observations) -> WarpedState:
    """Return hyperparameters for the outputs at `places`. Screening changes those from one fit to
    the next, and a new one starts from the values of the former one that is most like it."""
    if np.array_equal(state.outputs, places) or not len(state.warped.logs):
        return state.warped
    staying = np.flatnonzero(np.isin(places, state.outputs))
    if len(state.outputs) != len(state.warped.logs) or not len(staying):
        return WarpedState(state.warped.logs[:0], state.warped.period)
    outputs = without_gaps(rows.outputs[rows.status == Status.COMPLETE])
    likeness = correlations(outputs, outputs[:, staying])
    likeness[staying, np.arange(len(staying))] = 2  # one that stays keeps its own
    donors = places[staying][likeness.argmax(axis=1)]
    former = (donors[:, None] == state.outputs).argmax(axis=1)
    return state.warped._replace(logs=state.warped.logs[former])
