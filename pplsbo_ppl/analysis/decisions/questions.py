"""What the answers about one study share. Nothing is fitted, nor JAX loaded, until it is needed."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

from pplsbo_ppl.analysis.decisions.pieces import Pieces
from pplsbo_ppl.analysis.decisions.programme import Programme
from pplsbo_ppl.analysis.progress import require_one_objective
from pplsbo_ppl.analysis.sample import row_name
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.analysis.structure.tables import require_rows
from pplsbo_ppl.errors import Unavailable

if TYPE_CHECKING:
    from collections.abc import Mapping

    from pplsbo_ppl.analysis.emulator import Emulator


class Questions:
    """Each part raises `Unavailable`, with the reason, if the study does not allow it yet."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot

    @cached_property
    def emulator(self) -> Emulator:
        require_rows(len(self.snapshot.history.ids), row_name(self.snapshot.problem))
        if not self.snapshot.problem.region.dim:
            raise Unavailable("Every variable is fixed.")
        from pplsbo_ppl.analysis.emulator import Emulator

        return Emulator.of_study(self.snapshot)

    @cached_property
    def pieces(self) -> Pieces:
        return Pieces(self.emulator)

    @cached_property
    def programme(self) -> Programme:
        """Around the best design."""
        require_one_objective(self.snapshot)
        if self.snapshot.best is None:
            require_rows(len(self.snapshot.history.ids), row_name(self.snapshot.problem))
            raise Unavailable("No design is feasible yet.")
        return self.around(self.snapshot.best.params)

    def around(self, params: Mapping[str, Any]) -> Programme:
        return Programme(self.pieces, self.pieces.region.encode([params])[0])
