"""The paper's examples on the unit cube, with bounds and limits from their study files."""

import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.region import Region

MODELS = Path(__file__).parents[2] / "models"


@dataclass(frozen=True)
class Example:
    folder: str
    function: str = "evaluate"
    extra_points: int = 0  # space-filling points that the paper adds to its Plackett-Burman start
    load: float | None = None  # on the cantilever's tip

    @cached_property
    def _study(self) -> dict[str, Any]:
        return tomllib.loads((MODELS / self.folder / "study.toml").read_text())

    @cached_property
    def _constraints(self) -> list[list[str]]:
        return [constraint.split() for constraint in self._study["constraints"]]

    @property
    def dim(self) -> int:
        return len(self._study["variables"])

    def params(self, design: np.ndarray) -> dict[str, float]:
        ranges = zip(self._study["variables"].items(), design, strict=True)
        return {name: float(low + u * (high - low)) for (name, (low, high)), u in ranges}

    def evaluate(self, design: np.ndarray) -> list[float]:
        """The objective, then each constrained output."""
        fixed = {} if self.load is None else {"load": self.load}
        outputs = _simulate(self.folder, self.function, **self.params(design), **fixed)
        names = [self._study["minimize"], *(name for name, _, _ in self._constraints)]
        return [outputs[name] for name in names]

    def observations(self, designs: np.ndarray, known: Iterable[np.ndarray] = ()) -> Observations:
        """`known` holds the outputs of the first designs, which are not evaluated again."""
        rows = list(known)
        outputs = np.array([*rows, *map(self.evaluate, designs[len(rows) :])])
        variables = Region.cube(self.dim).variables
        problem = Formulation(variables, self._study["minimize"], self._study["constraints"])
        feasible = np.maximum(problem.lower - outputs, outputs - problem.upper).max(axis=1) <= 0
        data = Observations.of(designs, outputs)
        return replace(data, problem=problem, goals=Goals.of(problem), feasible=feasible)


@lru_cache(maxsize=4096)  # the runs of a seed share their Plackett-Burman start
def _simulate(folder: str, function: str, **params: float) -> dict[str, float]:
    return getattr(import_module(f"models.{folder}.model"), function)(params)


LOADS = (40, 80, 120)
_COSTS = {"step": "evaluate", "periodic": "evaluate_periodic"}
# The name of each cantilever, by its cost and its load
CANTILEVERS = {(cost, load): f"{cost}, {load} N" for load in LOADS for cost in _COSTS}
EXAMPLES = {
    "illustrative": Example("illustrative", extra_points=3),
    "welded": Example("welded_assembly"),
    **{
        name: Example("cantilever", _COSTS[cost], load=load)
        for (cost, load), name in CANTILEVERS.items()
    },
}
