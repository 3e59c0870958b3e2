"""What passes between a study and a method. Importing this does not load JAX."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Protocol

import numpy as np

from pplsbo_ppl.numerics.state import State
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.initial import LatinHypercube, PlackettBurman, SmallStart
from pplsbo_ppl.problem.region import Region
from pplsbo_ppl.search.settings import METHODS, Settings

# A Plackett-Burman design has more rows than variables: beyond this it would eat a usual budget.
_MOST_SCREENED = 63


@dataclass(frozen=True)
class Proposal:
    design: np.ndarray  # (d,) allowed by the region, and not taken
    state: State = field(default_factory=dict)
    diagnostics: Mapping[str, Any] = field(default_factory=dict)  # JSON data, kept with the trial
    context: int = -1  # the level of fidelity; by default, the target
    case: int = 0  # with cases, the design may be one that is taken in other cases
    scores: np.ndarray | None = None  # of the uncertain inputs and the scatter


class Method(Protocol):
    def propose(
        self, data: Observations, region: Region, state: State, key: int, budget: float = np.inf
    ) -> Proposal:
        """Choose the next design, as a pure function of the arguments. It needs two results.

        `budget` is what is left, in simulations at the last level of fidelity.
        """


def build(settings: Settings) -> Method:
    """Make the method that the settings name. Its module, and JAX with it, is loaded only now."""
    module, _, factory = METHODS[settings.method_name].rpartition(".")
    return getattr(import_module(f"{__package__}.{module}"), factory)(settings)


def default_start(settings: Settings, dim: int) -> LatinHypercube | PlackettBurman | SmallStart:
    """Return the initial design that `init="auto"` stands for."""
    if not settings.follows_the_paper:
        return SmallStart()
    return PlackettBurman(extra=3) if dim <= _MOST_SCREENED else LatinHypercube(size=32)
