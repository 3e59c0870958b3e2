"""How far to look at each proposal: a trust region, with regular steps outside it."""

from typing import Literal, NamedTuple

import numpy as np

Step = Literal["local", "free", "escape"]

_WIDEST, _NARROWEST = 0.5, 0.01  # half-widths of the trust region
_NARROWEST_IN_NOISE = 0.2
_PATIENCE = 3  # local steps that may fail before the region is halved
_FREE_EVERY = 3
_ESCAPE_EVERY = 2
_STALLED = 1e-3  # an acquisition below this share of the objective's spread


class Pace(NamedTuple):
    turn: int = 0  # proposals so far
    radius: float = 0.4
    misses: int = 0
    results: int = 0  # complete and failed trials at the last proposal
    was_local: bool = False
    stalled: bool = False

    def after(self, results: int, improved: bool, noisy: bool) -> "Pace":
        """Grow the region on success, and halve it after a few failures."""
        radius, misses = self.radius, self.misses
        if self.was_local and improved:
            radius, misses = 2 * radius, 0
        elif self.was_local:
            misses += max(results - self.results, 0)
        if misses >= _PATIENCE:
            radius, misses = radius / 2, 0
        radius = float(np.clip(radius, _NARROWEST_IN_NOISE if noisy else _NARROWEST, _WIDEST))
        return self._replace(radius=radius, misses=misses, results=results)

    @property
    def step(self) -> Step:
        if self.stalled and self.turn % _ESCAPE_EVERY == 0:
            return "escape"
        return "free" if (self.turn + 1) % _FREE_EVERY == 0 else "local"

    def taken(self, promise: float) -> "Pace":
        """After this step, whose acquisition was `promise` times the objective's spread."""
        stalled = self.stalled if self.step == "escape" else promise < _STALLED
        return self._replace(turn=self.turn + 1, was_local=self.step == "local", stalled=stalled)
