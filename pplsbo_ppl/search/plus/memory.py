"""The method's state between proposals. Whatever is missing or does not fit starts afresh."""

from typing import NamedTuple

import numpy as np

from pplsbo_ppl.search.interface import State
from pplsbo_ppl.search.plus.feedback import Steps
from pplsbo_ppl.search.plus.leash import LOOSEST
from pplsbo_ppl.search.plus.pace import Pace
from pplsbo_ppl.surrogate.warped.directions import FOLDS, Directions
from pplsbo_ppl.surrogate.warped.kernel import layout_of


class Memory(NamedTuple):
    pace: Pace
    slack: float  # of the leash
    directions: Directions | None
    hyper: np.ndarray  # (any, p)
    leader: np.ndarray  # (any, d) the best design at the last proposal, if there was one
    peaks: np.ndarray  # (any, d) where the last ascents ended
    steps: Steps

    @classmethod
    def of(cls, state: State, dim: int, latent_dim: int) -> "Memory":
        def rows(name: str, *shape: int) -> np.ndarray:
            values = np.asarray(state.get(name, ()), float)
            usable = values.shape[1:] == shape and np.isfinite(values).all()
            return values if usable else np.empty((0, *shape))

        pace, saved = Pace(), rows("pace", len(Pace._fields))
        if len(saved):
            pace = Pace._make(type(like)(value) for like, value in zip(pace, saved[0], strict=True))
        bases, fitted, directions = rows("bases", dim, latent_dim), rows("fitted", 2), None
        if len(bases) == FOLDS + 1 and len(fitted):
            directions = Directions(bases[0], bases[1:], *map(int, fitted[0]))
        hyper = rows("hyper", len(layout_of(dim, latent_dim).centre))
        slack = float(rows("slack", 1).min(initial=LOOSEST))
        steps = Steps.of(rows("steps", dim + 2))
        return cls(pace, slack, directions, hyper, rows("leader", dim), rows("peaks", dim), steps)

    def state(self) -> State:
        assert self.directions is not None
        basis, held_out, *fitted = self.directions
        return {
            "pace": np.array([self.pace], float),
            "slack": np.array([[self.slack]]),
            "bases": np.concat([basis[None], held_out]),
            "fitted": np.array([fitted]),
            "hyper": self.hyper,
            "leader": self.leader,
            "peaks": self.peaks,
            "steps": self.steps.rows(),
        }
