"""The frozen snapshot of a study that everything in this folder works from. No JAX."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pplsbo_ppl.problem.problem import Problem
    from pplsbo_ppl.store.trial import Trial


@dataclass(frozen=True)
class Snapshot:
    """A study as it stood at one moment."""

    problem: Problem
    trials: tuple[Trial, ...]  # all of them, oldest first, judged by today's problem
    best: Trial | None  # the study's own pick; None while no trial is feasible
    seed: int = 0
    title: str = "Study"  # a name, never a path: the page is sent to other people
    settings: Mapping[str, object] = field(default_factory=dict)  # shown as they are
    noisy: bool = False  # whether `best` was picked by the model's estimates
