"""The one way from a history to a subspace and a surrogate fit.

The search, `best`, `predict`, the report and ArviZ all come through here.

n: complete trials    d: columns of the unit cube    m: outputs
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from pplsbo_ppl.numerics.threads import one_thread
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.problem.relaxation import Relaxation
from pplsbo_ppl.search.interface import History, State, flatten, restore
from pplsbo_ppl.search.noise import noisy_outputs
from pplsbo_ppl.search.settings import Settings
from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.subspace.directions import find_directions
from pplsbo_ppl.subspace.refinement import MOST_LATENTS, fill_the_space, refine
from pplsbo_ppl.surrogate.base import Data, Fit, Joined
from pplsbo_ppl.surrogate.classifier import Classifier, classify
from pplsbo_ppl.surrogate.custom.fit import CustomModel
from pplsbo_ppl.surrogate.settings import Absent, by_output
from pplsbo_ppl.surrogate.warped.accelerator import layout_of
from pplsbo_ppl.surrogate.warped.fit import WarpedGP, WarpedState
from pplsbo_ppl.surrogate.warped.warps import Span

_CHEAP = 8000  # rows times columns; beyond this, a proposal refits fewer of the outputs
_LEAST_REFITS = 3
_MOST_CLASSIFIED = 200  # complete trials
_MOST_PROJECTED = 32  # outputs that the subspace is learnt from


class ModelState(NamedTuple):
    """What one fit hands to the next."""

    subspace: CrossFit
    warped: WarpedState

    def flattened(self) -> dict[str, np.ndarray]:
        return flatten(self, "model")


def training_data(history: History) -> Data:
    """The complete trials, and then the others that have some of the outputs."""
    parts = [(history.designs, history.outputs), (history.failed, history.partial)]
    designs, outputs = map(np.concat, zip(*parts, *filter(None, [history.lacking]), strict=True))
    useful = np.isfinite(outputs).any(axis=1)
    designs, outputs = designs[useful], outputs[useful]
    return Data(designs, outputs, noisy_outputs(history), history.goals.maximised)


def failures_of(history: History) -> Classifier | None:
    """The model of where the simulator fails; None if it never has."""
    if not len(history.failed):
        return None
    designs = np.concat([history.designs[-_MOST_CLASSIFIED:], history.failed])
    return classify(designs, np.arange(len(designs)) >= len(designs) - len(history.failed))


@dataclass(frozen=True)
class Modeller:
    settings: Settings = field(default_factory=Settings)
    custom: Mapping[int, CustomModel] = field(default_factory=dict)  # by output
    projected: int = 0  # outputs for PPLS, which compiles for each number of them; 0 is all

    @classmethod
    def of(cls, settings: Settings, problem: Problem, outputs: Sequence[str] = ()) -> Self:
        """For some of its `outputs`, or all. The default replaces a model that is `Absent`."""
        custom, models = {}, by_output(settings.surrogate, problem.needed_entries)
        for column, name in enumerate(outputs or problem.outputs):
            model = models.get(name)
            if model and not isinstance(model.model, Absent) and problem.region.dim:
                units = None if model.standardize else Relaxation(problem.region)
                custom[column] = CustomModel(model, units)
        return cls(settings, custom, min(len(problem.outputs), _MOST_PROJECTED))

    def check(self, dim: int) -> None:
        """Refuse a user's model that cannot serve."""
        for model in self.custom.values():
            model.check(dim)

    def restored(self, state: State, dim: int) -> ModelState:
        """From a method's state, or else blank."""
        saved = np.shape(state.get("model.subspace.basis", ()))
        latent_dim = saved[1] if len(saved) == 2 else 0
        logs = np.empty((0, len(layout_of(dim, latent_dim).centre)))
        blank = ModelState(CrossFit.known(np.zeros((dim, latent_dim))), WarpedState(logs))
        return restore(blank, "model", state)

    def subspace(self, data: Data, key: int, known: CrossFit | None = None) -> CrossFit:
        """The `known` one serves until the complete rows have grown enough."""
        tuning, outputs = self.settings.tuning, data.outputs[np.isfinite(data.outputs).all(axis=1)]
        if known and len(known.folds) <= len(outputs) < tuning.regrowth * len(known.folds):
            return known
        inference, chosen = self.settings.inference, self.settings.latent_dim
        inference = tuning.em if inference == Settings().inference else inference
        designs, unit = data.designs[: len(outputs)], Span.of(outputs).apply(outputs)
        width = self.projected or unit.shape[1]
        unit = unit[:, np.arange(width) * unit.shape[1] // width]
        refined = tuning.refine and tuning.latent_dim > 0 and fill_the_space(designs)
        count = (MOST_LATENTS if refined else tuning.latent_dim) if chosen == "auto" else chosen
        found = find_directions(designs, unit, min(count, designs.shape[1]), inference, key)
        return refine(designs, unit, found, prune=chosen == "auto") if refined else found

    def surrogate(
        self,
        data: Data,
        subspace: CrossFit,
        warm: WarpedState,
        key: int,
        iteration: int | None = None,
    ) -> tuple[Fit, ModelState]:
        """`iteration` counts a search's proposals, which may spread the work between them."""
        parts: list[Fit] = [m.fit(data.take([j]), subspace, key) for j, m in self.custom.items()]
        columns = [[output] for output in self.custom]
        if rest := [j for j in range(data.outputs.shape[1]) if j not in self.custom]:
            tuning = self.settings.tuning.warped
            affordable = max(_LEAST_REFITS, tuning.refits * _CHEAP // max(data.designs.size, 1))
            tuning = tuning._replace(refits=min(tuning.refits, affordable))
            fit = WarpedGP(tuning, warm, iteration).fit(data.take(rest), subspace)
            parts, columns = [*parts, fit], [*columns, rest]
            warm = WarpedState(fit.logs, fit.period)
        return Joined(parts, columns) if self.custom else parts[0], ModelState(subspace, warm)

    def fit(self, data: Data, key: int, state: State | None = None) -> tuple[Fit, ModelState]:
        """Both steps in full. With a search's `state`, it goes on from that search's fit, and keeps
        its subspace for as long as the search would."""
        known, warm = self.restored(state or {}, data.designs.shape[1])
        with one_thread(len(data.designs)):
            return self.surrogate(data, self.subspace(data, key, known), warm, key)
