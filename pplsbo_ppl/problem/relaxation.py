"""The variables in their own units, as smooth functions of the unit cube.

Nothing is rounded or clipped, so that a formula or a user's model has slopes everywhere.

q: designs    d: columns of the cube    c: a column for each variable, or for each of its choices
"""

import numpy as np

from pplsbo_ppl.problem.cube import Cube
from pplsbo_ppl.problem.variables import Categorical, Discrete


class Relaxation:
    def __init__(self, cube: Cube) -> None:
        self.cube = cube
        self.places: dict[str, int] = {}  # of each variable's first column
        columns: list[tuple[int, float, float, bool]] = []
        for name in cube.variables:
            self.places[name] = len(columns)
            columns += self._columns(name)
        self._source, self._start, self._span, self._log = map(np.array, zip(*columns, strict=True))

    def __call__(self, designs: np.ndarray) -> np.ndarray:
        """Return the values (…, c) at designs (…, d)."""
        values = self._start + designs[..., self._source] * self._span
        values[..., self._log] = np.exp(values[..., self._log])
        return values

    def named(self, designs: np.ndarray, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        """Return the values of the variables among `names`. A choice is the leading one."""
        values, named = self(designs), {}
        for name in filter(self.places.__contains__, names):
            variable, first = self.cube.variables[name], self.places[name]
            named[name] = values[..., first]
            if isinstance(variable, Categorical):
                named[name] = variable.at(values[..., first : first + variable.count].argmax(-1))
        return named

    def decode(self, designs: np.ndarray) -> dict[str, np.ndarray]:
        """Return values for a user's function: discrete ones rounded, real ones not clipped."""
        reals = tuple(name for name in self.cube.columns if name not in self.cube.discrete)
        return self.cube.decode(designs) | self.named(designs, reals)

    def slopes(self, designs: np.ndarray) -> np.ndarray:
        """Return the derivative (…, c) of each value by its own column of the cube."""
        return self._span * np.where(self._log, self(designs), 1.0)

    def pull_back(self, designs: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Turn gradients (…, q, c) by the variables into gradients (…, q, d) by the cube."""
        return (gradients * self.slopes(designs))[..., self._span != 0]

    def _columns(self, name: str) -> list[tuple[int, float, float, bool]]:
        """List the cube's column, the value at 0, its rise to 1, and whether those are logs."""
        variable, place = self.cube.variables[name], self.cube.columns.get(name)
        if isinstance(variable, Categorical):
            listed = range(place.start, place.stop) if place else ()
            return [(column, 0.0, 1.0, False) for column in listed] or [(0, 1.0, 0.0, False)]
        if place is None:
            return [(0, float(self.cube.fixed[name]), 0.0, False)]
        if isinstance(variable, Discrete):
            ends, log = [variable.values[0], variable.values[-1]], variable._scale[0]
        else:
            ends, log = [variable.low, variable.high], variable.log
        at = variable.encode(ends)[:, 0] if name in self.cube.discrete else (0.0, 1.0)  # type: ignore[union-attr]
        low, high = np.log(ends) if log else ends
        span = max((high - low) / (at[1] - at[0]), 1e-300)
        return [(place.start, low - at[0] * span, span, log)]
