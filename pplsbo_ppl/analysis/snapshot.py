"""The frozen snapshot of a study that everything in this folder works from. No JAX."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pplsbo_ppl.numerics.state import State
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.store.trial import Trial
from pplsbo_ppl.surrogate.settings import ModelSettings, absence

if TYPE_CHECKING:
    from pplsbo_ppl.surrogate.widening import ForReaders, Widened

_ANALYSED_COVARIANCES = 4_000_000  # outputs times rows², since they ask about many designs

# What was last fitted, and its posterior, since `predict` is often called in a loop
_latest: list[Any] = [None, None]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A study as it stood at one moment. In its trials, each entry of a vector has a key.

    With cases or uncertain inputs it is that of the designs, and each trial stands for its design.
    The trials as they were run are then in `simulations`.
    """

    problem: Formulation
    trials: tuple[Trial, ...]  # all of them, oldest first, judged by today's problem
    best: Trial | None  # the study's own pick; None if none is feasible, or there is a `front`
    data: Observations  # those that the models learn from
    state: State = field(default_factory=dict)  # that the last proposal left
    model: ModelSettings = field(default_factory=ModelSettings)
    options: Mapping[str, Any] = field(default_factory=dict)  # of the search, as plain data
    seed: int = 0
    title: str = "Study"  # a name, never a path: the page is sent to other people
    noisy: bool = False  # whether `best` was picked by the model's estimates
    penalties: str = ""  # a note on the trials that returned one
    question: str = ""  # what the user must settle before there is a best trial or a front
    front: tuple[Trial, ...] = ()  # with several objectives, in order of the first
    simulations: Snapshot | None = None
    whole: Observations | None = None  # with every output, if `data` has been shortened

    @property
    def has_uncertainty(self) -> bool:
        """Whether the simulations have uncertain inputs or scatter."""
        return bool((self.simulations or self).problem.uncertainty)

    def by_design(self) -> Snapshot:
        """Turn a snapshot of the simulations into one of their designs, named by their last ids."""
        if not self.problem.has_contexts:
            return self
        from pplsbo_ppl.quantities.cases import DesignTable

        table = DesignTable(self.data)
        data = replace(table.observed, ids=table.last_ids).take(np.argsort(table.last_ids))
        return replace(self, problem=self.problem.designed, data=data, simulations=self)

    def modelled(
        self, level: int | None = None, every_output: bool = False
    ) -> tuple[ForReaders, Observations]:
        """Return the posterior of the problem's outputs at a level, by default the last, and the
        rows that go with it. The model fills in whatever was not simulated. Unless `every_output`
        is asked for, as by a prediction, it may keep only what the best designs need."""
        if self.simulations is None:
            data = self.data.thinned().up_to(level)
            return self.fit(data), data
        if self.has_uncertainty:
            from pplsbo_ppl.analysis import reliability

            answers = [self.best] if self.best else self.front
            return reliability.of_designs(self.simulations, level, every_output, answers)
        from pplsbo_ppl.analysis import cases

        return cases.of_designs(self.simulations, level, every_output)

    @property
    def baseline(self) -> Trial | None:
        """The trial of the declared baseline: the first complete one, or else the latest."""
        own = [t for t in self.trials if not t.excluded and self.problem.is_baseline(t.params)]
        whole = [trial for trial in own if trial._is_whole]
        if self.simulations:  # a design is feasible only as its last trial
            whole.sort(key=lambda trial: not trial.feasible)
        return next(iter(whole), own[-1] if own else None)

    def shortened(self, thorough: bool = False, design: Any = None) -> Snapshot:
        """Keep only the outputs that the answers need, about `design` or else the best, and let
        their models have fewer rows. To be `thorough` is to keep as many as can be modelled."""
        from pplsbo_ppl.analysis.designs import read_design  # both are slow to import
        from pplsbo_ppl.quantities.screening import shortened

        if self.simulations is not None:  # `modelled` shortens the outputs of designs
            return self
        data = self.data if thorough else replace(self.data, most_covariances=_ANALYSED_COVARIANCES)
        if design is not None:
            design = data.region.encode([read_design(self.problem, design)])[0]
        shorter = shortened(data, thorough, design)
        if shorter is data:
            return replace(self, data=data)
        return replace(self, data=shorter, state={}, whole=data)

    def fit(self, data: Observations) -> Widened:
        """Fit the study's model to `data` in full, going on from the search's last fit.

        Every reader of a study comes through here, and so gets widened intervals.
        """
        from pplsbo_ppl.surrogate.model import Model  # loads JAX
        from pplsbo_ppl.surrogate.widening import Widened

        if absent := absence(self.model.surrogate):
            warnings.warn(
                f"{absent} The default model stands in for it. To use it, resume the study with "
                "Study(problem, path=..., surrogate=...), or give `pplsbo report` its study file "
                "and --own-surrogate.",
                stacklevel=4,
            )
        rows = data.designs, data.contexts, data.status, data.outputs, data.noisy_outputs
        arrays = [(array.shape, array.tobytes()) for array in (*rows, *self.state.values())]
        given = data.problem, data.goals.outputs, data.target, self.model, self.seed, arrays
        if _latest[0] != given:
            fitted = Model(self.model).fit(data, self.state, self.seed)[0]
            _latest[:] = given, Widened(fitted, data)
        return _latest[1]
