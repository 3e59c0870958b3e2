"""What passes between a study and a method. Importing this does not load JAX.

n: complete trials    d: columns of the unit cube    m: the objective and the modelled constraints
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pplsbo_ppl.problem.region import Region

State = Mapping[str, np.ndarray]  # a cache: a method must also work from an empty one


@dataclass(frozen=True)
class History:
    """The trials so far, oldest first. Designs are in the unit cube, though old ones may not be."""

    designs: np.ndarray  # (n, d)
    outputs: np.ndarray  # (n, m), finite; column 0 is minimised
    lower: np.ndarray  # (m,) limits on the outputs; infinite where there is none, and for column 0
    upper: np.ndarray  # (m,)
    eligible: np.ndarray  # (n,) whether the design is within today's bounds and known constraints
    failed: np.ndarray  # (any, d) designs that made the simulator fail
    pending: np.ndarray  # (any, d) designs whose results are awaited

    @property
    def feasible(self) -> np.ndarray:
        within = (self.lower <= self.outputs) & (self.outputs <= self.upper)
        return self.eligible & within.all(axis=1)

    @property
    def taken(self) -> np.ndarray:
        """Every design that must not be proposed again."""
        return np.concatenate([self.designs, self.failed, self.pending])


@dataclass(frozen=True)
class Proposal:
    design: np.ndarray  # (d,) allowed by the region, and not taken
    state: State = field(default_factory=dict)
    diagnostics: Mapping[str, Any] = field(default_factory=dict)  # JSON data, kept with the trial


class Method(Protocol):
    def propose(self, history: History, region: Region, state: State, key: int) -> Proposal:
        """The next design, as a pure function of the arguments. Needs two complete trials."""
