"""What the directions and the importances are learnt from.

Designs that are spread out speak for themselves. A search's do not: most of them crowd along one
path, and what they say lies in their small differences. The surrogate can read those, so there it
fills the space with predictions, and the fits learn from these. Either way a training set is
made without the rows on which it is then judged.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pplsbo_ppl.analysis.structure.holdout import group_means, translate, winsorise
from pplsbo_ppl.search.modelling import Modeller
from pplsbo_ppl.subspace.crossfit import leave_folds_out
from pplsbo_ppl.surrogate.base import Data
from pplsbo_ppl.surrogate.prediction import Prediction

_MOST_ROWS = 160  # that the surrogate is fitted to
_MOST_OUTPUTS = 12


class TrainingSet(NamedTuple):
    designs: np.ndarray
    outputs: np.ndarray  # winsorised
    guess: np.ndarray | None = None  # (groups, m) the surrogate's own predictions, winsorised


@dataclass(frozen=True, eq=False)
class Distillation:
    designs: np.ndarray  # (n, d) each column from 0 to 1
    outputs: np.ndarray  # (n, m) in the user's units; none is constant
    groups: np.ndarray  # (n,) of near-identical designs
    folds: np.ndarray  # (groups,)
    owners: np.ndarray  # (d,) numbers the variable that each column belongs to
    seed: int
    modelled: np.ndarray | None = None  # (m,) the outputs that the surrogate speaks for

    @cached_property
    def merged(self) -> TrainingSet:
        """A row for each group: what every fit is judged on."""
        return TrainingSet(group_means(self.designs, self.groups), winsorise(self._means))

    @property
    def can_model(self) -> bool:
        """Whether refitting the surrogate for every fold is quick enough."""
        return len(self.folds) <= _MOST_ROWS and self.outputs.shape[1] <= _MOST_OUTPUTS

    def modelling(self, outputs: np.ndarray) -> Self:
        return replace(self, modelled=outputs)

    def training_sets(self) -> list[TrainingSet]:
        """One without each fold, and last one from every row."""
        held_out = leave_folds_out(self.distil, self.folds[self.groups])
        return [*held_out, self.distil(np.ones(len(self.groups), dtype=bool))]

    def distil(self, rows: np.ndarray) -> TrainingSet:
        """From the rows that this (n,) mask picks."""
        seen = np.unique(self.groups[rows])
        real = TrainingSet(self.merged.designs[seen], self.merged.outputs[seen])
        if self.modelled is None:
            return real
        chosen, mixed = self._enough(np.flatnonzero(rows)), self._mixed
        data = Data.exact(self.designs[chosen], self.outputs[chosen])
        fit = Modeller().fit(data, key=self.seed)[0]
        predicted = Prediction.of(fit, np.vstack([mixed, self.designs])).quantile(0.5)
        at_mixed, at_designs = np.split(predicted, [len(mixed)])
        filled, guess = (
            translate(values, self._means, self.merged.outputs)
            for values in (at_mixed, group_means(at_designs, self.groups))
        )
        outputs = np.vstack([real.outputs, filled]) * self.modelled
        return TrainingSet(np.vstack([real.designs, mixed]), outputs, guess)

    def guesses(self, training_sets: list[TrainingSet]) -> np.ndarray:
        """The surrogate's prediction of each group, by the fit that left it out."""
        return np.array([training.guess for training in training_sets])[
            self.folds, range(len(self.folds))
        ]

    @cached_property
    def _means(self) -> np.ndarray:
        return group_means(self.outputs, self.groups)

    @cached_property
    def _mixed(self) -> np.ndarray:
        """Designs that take each variable from another group, so that no two move together."""
        count = int(np.clip(5 * self.designs.shape[1], 200, 500))
        turns = np.tile(np.arange(count)[:, None], self.owners.max() + 1)
        donors = np.random.default_rng(self.seed).permuted(turns, axis=0) * len(self.folds) // count
        return np.take_along_axis(self.merged.designs, donors[:, self.owners], axis=0)

    def _enough(self, rows: np.ndarray) -> np.ndarray:
        """The first of each group, and as many of the others as there is room for."""
        order = np.random.default_rng(self.seed).random(len(rows))
        order[np.unique(self.groups[rows], return_index=True)[1]] = -1
        return np.sort(rows[np.argsort(order)[:_MOST_ROWS]])
