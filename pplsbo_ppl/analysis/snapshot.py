"""The frozen snapshot of a study that everything in this folder works from. No JAX."""

from dataclasses import dataclass, field

from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.search.interface import History, State
from pplsbo_ppl.search.settings import Settings
from pplsbo_ppl.store.trial import Trial


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A study as it stood at one moment. In its trials, each entry of a vector has a key."""

    problem: Problem
    trials: tuple[Trial, ...]  # all of them, oldest first, judged by today's problem
    best: Trial | None  # the study's own pick; None if none is feasible, or there is a `front`
    history: History  # those that the models learn from
    state: State = field(default_factory=dict)  # that the last proposal left
    settings: Settings = field(default_factory=Settings)
    seed: int = 0
    title: str = "Study"  # a name, never a path: the page is sent to other people
    noisy: bool = False  # whether `best` was picked by the model's estimates
    penalties: str = ""  # a note on the trials that returned one
    question: str = ""  # what the user must settle before there is a best trial or a front
    front: tuple[Trial, ...] = ()  # with several objectives, in order of the first

    @property
    def baseline(self) -> Trial | None:
        """The trial of the declared baseline: the first complete one, or else the latest."""
        own = [t for t in self.trials if not t.excluded and self.problem.is_baseline(t.params)]
        return next((t for t in own if t._is_whole), own[-1] if own else None)
