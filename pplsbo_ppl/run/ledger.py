"""What the evaluation loop needs from a study."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.store.judgement import Entry
from pplsbo_ppl.store.trial import Trial


@dataclass(frozen=True)
class Standing:
    """Where a study stands, by its stored results alone."""

    objective: str
    maximize: bool
    finished: int  # what complete and failed trials have taken of the budget, rounded up
    complete: int  # those of them that are complete, at the last level of fidelity
    best: float | None  # the objective of the best feasible trial, in the user's sign
    unimproved: int  # finished designs since `best` or the front improved, but for initial ones
    spent: float  # `finished`, not rounded: a trial at a cheaper level takes a fraction
    searched: int  # complete trials at the last level that the method chose
    front: int = 0  # the trials on it; with several objectives there is no `best`
    question: str = ""  # what the user must settle before there is a `best` or a `front`
    results: int = 0  # complete trials at the last level, added ones too
    queued: int = 0  # designs that the user wants simulated, however well the search has done


class Ledger(Protocol):
    """Only one thread calls `adopt`, `claim`, `estimate` and `headroom`. Any may call the rest.

    A slow proposal in `claim` must not hold the others up.
    """

    @property
    def folder(self) -> Path | None:
        """The study's folder, or None if it lives in memory. Solvers run under `trials/` in it."""

    def following(self) -> AbstractContextManager[None]:
        """Meanwhile, `folder` and the results follow the study's folder if it is renamed."""

    @property
    def problem(self) -> Formulation: ...

    @property
    def mark(self) -> dict[str, Any]:
        """This run's host, process and id, as stored with the trials that it holds."""

    def entries(self) -> list[Entry]:
        """Return every trial as it stands, not copied, and so not to be changed."""

    def adopt(self) -> Trial | None:
        """Take over the oldest pending trial that a run released, or held when its process died.

        Trials that were handed out by `ask` belong to whoever asked, and are never adopted.
        """

    def claim(self, budget: int) -> Trial | None:
        """Propose a trial that this process then holds, or return None if `budget` is spent.

        Raises `Exhausted` when no new design is left. If interrupted, it leaves nothing held.
        """

    def tell(
        self, trial: Trial, outputs: Mapping[str, Any], notes: Mapping[str, Any] = {}
    ) -> Trial:
        """Commit a result and return the stored trial, failed if a needed output is not finite.

        Raises ValueError or TypeError, and stores nothing, if a needed output is absent.
        `notes` say where the result came from: see store/provenance.py.
        """

    def fail(self, trial: Trial, reason: str, notes: Mapping[str, Any] = {}) -> Trial:
        """Commit a failure and return the stored trial."""

    def release(self, trial: Trial, outputs: Mapping[str, Any] | None = None) -> None:
        """Leave a trial pending, for a later `adopt`. Does nothing if it is no longer pending.

        `outputs` are what `tell` refused. They become the pending trial's `.outputs`, so that a
        run with a corrected problem can use them without simulating again.
        """

    def estimate(self) -> float | None:
        """Fit a model under uncertainty, and return the best design's objective, if any."""

    def headroom(self, margin: float) -> float | None:
        """Fit a model, and return the upper end of the gain that may remain, if it can tell."""

    def standing(self) -> Standing:
        """Return where the study stands. It is called after every result, so it fits no model."""
