"""What the answers about one study share. Nothing is fitted, nor JAX loaded, until it is needed."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pplsbo_ppl.analysis.decisions.neighbourhood import Neighbourhood
from pplsbo_ppl.analysis.designs import read_design
from pplsbo_ppl.analysis.front import knee_of, signed_front
from pplsbo_ppl.analysis.progress import require_one_objective
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.analysis.structure.tables import require_results
from pplsbo_ppl.errors import Unavailable
from pplsbo_ppl.quantities.pieces import Pieces
from pplsbo_ppl.quantities.quantities import Quantities


class Questions:
    """Each part raises `Unavailable`, with the reason, if the study does not allow it yet."""

    def __init__(self, snapshot: Snapshot, design: Any = None) -> None:
        """Limits are priced at `design`: by default the best, or the knee of a front."""
        self.snapshot = snapshot
        self._named = None if design is None else read_design(snapshot.problem, design)

    @cached_property
    def quantities(self) -> Quantities:
        data = self.snapshot.data.thinned()
        require_results(data)
        if not data.region.dim:
            raise Unavailable("Every variable is fixed.")
        return Quantities(self.snapshot.fit(data), data)

    @cached_property
    def pieces(self) -> Pieces:
        return Pieces.as_written(self.quantities)

    @cached_property
    def around_best(self) -> Neighbourhood:
        require_one_objective(self.snapshot)
        if self.snapshot.best is None:
            require_results(self.snapshot.data)
            raise Unavailable("No design is feasible yet.")
        return self.around(self.snapshot.best.params)

    @property
    def around_priced(self) -> Neighbourhood:
        if len(self.snapshot.problem.objectives) == 1:
            return self.around(self._named) if self._named else self.around_best
        params = self._named or self.snapshot.front[knee_of(signed_front(self.snapshot))].params
        design = self.pieces.region.encode([params])[0]
        signs = self.quantities.goals.signs[: self.quantities.count]
        return self.along_front(design, signs * self.around(params).objectives(design))

    def around(self, params: Mapping[str, Any]) -> Neighbourhood:
        return Neighbourhood(self.pieces, self.pieces.region.encode([params])[0])

    def along_front(self, design: np.ndarray, origin: np.ndarray) -> Neighbourhood:
        """Lower the objectives together from their signed values at `origin`, each in proportion
        to the front's extent."""
        return Neighbourhood(self.pieces, design, np.array([origin, self.extents]))

    @cached_property
    def extents(self) -> np.ndarray:
        """The front's, in each objective; where it has none, the spread of the results."""
        extents, pieces = np.ptp(signed_front(self.snapshot), axis=0), self.pieces
        spreads = [pieces.sizes[pieces.sources == place][0] for place in range(len(extents))]
        return np.where(extents > 0, extents, spreads)
