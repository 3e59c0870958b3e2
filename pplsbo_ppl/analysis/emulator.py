"""The one surrogate fit, as a stand-in for the simulator in every analysis.

n: rows    q: designs    d: columns of the unit cube    r: quantities
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pplsbo_ppl.analysis.fitted import fit_study
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.search.interface import History
from pplsbo_ppl.search.levels.modelling import LastFit
from pplsbo_ppl.search.modelling import Modeller, ModelState, training_data
from pplsbo_ppl.search.objective import Forecast
from pplsbo_ppl.surrogate.base import Data, Fit, Joined, Moments
from pplsbo_ppl.surrogate.custom.fit import CustomFit
from pplsbo_ppl.surrogate.prediction import unwarped
from pplsbo_ppl.surrogate.warped.posterior import WarpedFit


@dataclass(frozen=True, eq=False)
class Emulator:
    """A study's quantities are those of its goals, and a table's are its outputs. `moments` and
    `quantities` are on the forecast's scales, on which the objective is minimised."""

    fit: Fit
    model: ModelState
    data: Data
    history: History | None = None

    @classmethod
    def of_study(cls, snapshot: Snapshot) -> Self:
        history = snapshot.history.thinned()
        fit, model = fit_study(history, snapshot.settings, snapshot.state, snapshot.seed)
        return cls(fit, model, training_data(history), history)

    @classmethod
    def of_table(cls, data: Data, seed: int) -> Self:
        return cls(*Modeller().fit(data, seed), data)

    def with_fit(self, fit: Fit) -> Self:
        """`fit` is of some of the rows. Cheaper levels of fidelity keep all of theirs."""
        if isinstance(self.fit, LastFit) and isinstance(fit, WarpedFit):
            fit = self.fit.relinked(fit)
        return replace(self, fit=fit)

    @cached_property
    def forecast(self) -> Forecast:
        assert self.history is not None
        return Forecast(self.fit, self.history)

    @property
    def reads_a_users_model(self) -> np.ndarray:
        """(r,) whether a quantity of a study depends on one."""
        assert self.history is not None and isinstance(self.fit, Joined)
        goals, fit = self.history.goals, self.fit
        own = {n for j, n in enumerate(goals.outputs) if isinstance(fit.owner(j)[0], CustomFit)}
        return np.array([not own.isdisjoint(quantity.names) for quantity in goals.quantities])

    def moments(self, designs: np.ndarray, gradients: bool = False) -> Moments:
        return (self.forecast if self.history else self.fit).moments(designs, gradients)

    def predict(self, designs: np.ndarray) -> np.ndarray:
        """(q, r) the medians, in the user's units and signs."""
        return self.in_units(self.moments(designs).mean)

    def quantities(self, designs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """(q, r) from outputs on the fit's scales."""
        if not self.history:
            return outputs
        return self.forecast.of_outputs(designs, Moments(outputs, np.zeros(outputs.shape))).mean

    def in_units(self, scaled: np.ndarray) -> np.ndarray:
        """(…, r) in the user's units and signs."""
        if not self.history:
            return unwarped(self.fit.warps, scaled)
        return unwarped(self.forecast.warps, scaled * self.history.goals.signs)
