"""One design, and what became of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

State = Literal["pending", "complete", "failed"]
Origin = Literal["initial", "fill", "search", "added", "queued"]


@dataclass(frozen=True)
class Trial:
    """A snapshot of a trial, judged by today's problem. Changing it changes nothing stored."""

    id: int  # counts from 0, in order of creation
    state: State
    params: dict[str, Any]  # a vector's is a list
    outputs: dict[str, Any] = field(default_factory=dict)  # the simulator's, and the formulas'
    error: str | None = None  # why it failed; in a complete trial, why it cannot be judged
    feasible: bool = False  # complete, eligible, within every limit, and at the last level
    eligible: bool = True  # within the bounds and the known constraints
    excluded: bool = False  # set aside by the user: never best, and no model sees it
    origin: Origin = "search"  # the initial design, filling, the method, a table, or `enqueue`
    diagnostics: Mapping[str, Any] = field(default_factory=dict, repr=False)  # the method's
    created: float | None = field(default=None, repr=False, compare=False)  # Unix time
    finished: float | None = field(default=None, repr=False, compare=False)

    @property
    def _is_whole(self) -> bool:
        """Complete, not stale, and with every output that today's problem needs."""
        return self.state == "complete" and self.error is None

    @property
    def _is_unsettled(self) -> bool:
        """Stale, so that the user must say whether its result still holds."""
        return self.state == "complete" and "stale" in self.diagnostics and not self.excluded

    def __hash__(self) -> int:
        return hash(self.id)
