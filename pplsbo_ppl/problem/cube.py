"""The map between the user's variables and the unit cube in which the search works.

A fixed variable takes no column, a categorical one a column for each choice, any other one column.
A real variable with a step is both `continuous` and `stepped`: only `snap` and `decode` round it.
Arrays of designs are (n, dim).
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pplsbo_ppl.problem.limits import MAX_COLUMNS, check_limit
from pplsbo_ppl.problem.variables import Categorical, Discrete, Integer, Real, Value, Variable

SAME = 1e-9  # designs that are closer than this in every real column count as one


class Cube:
    def __init__(self, variables: Mapping[str, Variable]) -> None:
        self.variables = dict(variables)
        self.columns: dict[str, slice] = {}  # of each variable that is not fixed
        self.fixed: dict[str, Value] = {}
        self.discrete: dict[str, Integer | Discrete | Categorical] = {}
        self._reals: dict[str, Real] = {}
        self.dim = 0
        for name, variable in variables.items():
            self._place(name, variable)
        check_limit(self.dim, MAX_COLUMNS, "variables and choices together")
        self.continuous = np.zeros(self.dim, dtype=bool)
        self.continuous[[self.columns[name].start for name in self._reals]] = True

        reals = self._reals.values()
        self._low = np.array([real.low for real in reals])
        self._high = np.array([real.high for real in reals])
        self._log = np.array([real.log for real in reals], dtype=bool)
        self._start = self._scaled(self._low)
        # Bounds that are next to each other can have the same logarithm.
        least = np.spacing(abs(self._start)) / 2
        self._span = np.maximum(self._scaled(self._high) - self._start, least)
        # A narrow range far from zero holds few floats, so that distinct points can decode alike.
        grain = np.spacing(np.maximum(abs(self._start), abs(self._start + self._span)) + self._log)
        self.resolution = np.full(self.dim, 4e-16)
        self.resolution[self.continuous] = np.clip(grain / self._span, SAME, 0.5)

        self._stepped = {name: real for name, real in self._reals.items() if real.step}
        self.stepped = np.zeros(self.dim, dtype=bool)
        self.stepped[[self.columns[name].start for name in self._stepped]] = True
        self._has_step = self.stepped[self.continuous]  # among the real variables
        self._step = np.array([real.step for real in self._stepped.values()], dtype=float)
        ends = np.array([self._low, self._high])[:, self._has_step]
        self._first, self._last = np.rint(ends / self._step).astype(np.int64)

    def _place(self, name: str, variable: Variable) -> None:
        if variable.count == 1:
            only = variable.low if isinstance(variable, Real) else variable.at(np.zeros(1, int))[0]
            self.fixed[name] = variable.coerce(only)
            return
        width = variable.count if isinstance(variable, Categorical) else 1
        self.columns[name] = slice(self.dim, self.dim + width)
        self.dim += width
        if isinstance(variable, Real):
            self._reals[name] = variable
        else:
            self.discrete[name] = variable

    @property
    def count(self) -> float:
        """How many designs there are."""
        counts = [self.variables[name].count for name in self.columns]
        return math.inf if math.inf in counts else math.prod(counts)

    @cached_property
    def ordered(self) -> np.ndarray:
        """(dim,) whether a slope along each column means something: all but a categorical's."""
        ordered = np.ones(self.dim, bool)
        for name, variable in self.discrete.items():
            ordered[self.columns[name]] = not isinstance(variable, Categorical)
        return ordered

    @cached_property
    def zeros(self) -> np.ndarray:
        """(dim,) how far below 0 each column has its variable's own zero. It is 0 for a variable
        that has a log scale or negative values."""
        zeros = np.zeros(self.dim)
        for name, columns in self.columns.items():
            variable = self.variables[name]
            if isinstance(variable, Real | Integer) and not variable.log and variable.low > 0:
                zeros[columns] = variable.low / (variable.high - variable.low)
        return zeros

    @property
    def labels(self) -> list[str]:
        """A name for each column."""
        labels = []
        for name in self.columns:
            variable = self.variables[name]
            choices = variable.choices if isinstance(variable, Categorical) else ()
            labels += [f"{name}={choice}" for choice in choices] or [name]
        return labels

    def encode(self, rows: Sequence[Mapping[str, Any]]) -> np.ndarray:
        """Return the designs with these params.

        Values out of bounds land outside the cube. Those that have no place give NaN: see `misfit`.
        """
        designs = self._columns_of(rows)
        designs[[self._other_value(row) is not None for row in rows]] = np.nan
        return designs

    def misfit(self, params: Mapping[str, Any]) -> str | None:
        """Say why the cube has no place for this design, or return None if it has one.

        It has none for another value of a fixed variable, for a choice that is not offered, and
        for a value that is not positive on a log scale.
        """
        if (name := self._other_value(params)) is not None:
            return f"{name} = {params[name]!r}, but it is {self.variables[name]}"
        design = self._columns_of([params])[0]
        for name, columns in self.columns.items():
            if not np.isfinite(design[columns]).all():
                return f"{name} = {params[name]!r} has no place on its scale"
        return None

    def _other_value(self, params: Mapping[str, Any]) -> str | None:
        """Return the first variable with a value that no column can show, rounding aside."""
        for name, value in self.fixed.items():
            given = params[name]
            if isinstance(value, float) and isinstance(given, float) and math.isclose(given, value):
                continue
            variable = self.variables[name]
            is_listed = isinstance(variable, Categorical) and variable.contains(given)
            if given != value and not is_listed:  # levels and cases may have no column
                return name
        for name, variable in self.discrete.items():
            if isinstance(variable, Categorical) and not variable.contains(params[name]):
                return name
        return None

    def _columns_of(self, rows: Sequence[Mapping[str, Any]]) -> np.ndarray:
        designs = np.empty((len(rows), self.dim))
        reals = np.array([[row[name] for name in self._reals] for row in rows], dtype=float)
        reals = reals.reshape(len(rows), len(self._reals))
        designs[:, self.continuous] = (self._scaled(reals) - self._start) / self._span
        for name, variable in self.discrete.items():
            designs[:, self.columns[name]] = variable.encode([row[name] for row in rows])
        return designs

    def decode(self, designs: np.ndarray) -> dict[str, np.ndarray]:
        """Return each variable's values, which are never out of bounds, even by rounding."""
        designs = designs.clip(0, 1)
        values = dict(zip(self._reals, self._real_values(designs).T, strict=True))
        if self._stepped:
            multiples = self.multiples(designs).astype(object).T
            for (name, real), own in zip(self._stepped.items(), multiples, strict=True):
                values[name] = real.multiple(own).astype(float)
        for name, variable in self.discrete.items():
            values[name] = variable.at(variable.levels(designs[:, self.columns[name]]))
        for name, value in self.fixed.items():
            values[name] = np.full(len(designs), value, dtype=object)
        return {name: values[name] for name in self.variables}

    def _real_values(self, designs: np.ndarray) -> np.ndarray:
        unit = designs[..., self.continuous].clip(0, 1)
        reals = self._start + unit * self._span
        reals[..., self._log] = np.exp(reals[..., self._log])
        reals = np.where(unit == 0, self._low, np.where(unit == 1, self._high, reals))
        return reals.clip(self._low, self._high)

    def multiples(self, designs: np.ndarray, offsets: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the stepped variables in whole steps, rounded after adding `offsets` to them."""
        steps = self._real_values(designs)[..., self._has_step] / self._step
        return np.rint(steps + offsets).clip(self._first, self._last).astype(np.int64)

    def with_multiples(self, designs: np.ndarray, multiples: np.ndarray) -> np.ndarray:
        """Return the designs with their stepped variables at these multiples, within bounds."""
        own = self._has_step
        values = multiples.clip(self._first, self._last) * self._step
        values[..., self._log[own]] = np.log(values[..., self._log[own]])
        unit = ((values - self._start[own]) / self._span[own]).clip(0, 1)
        moved = np.broadcast_to(designs, (*multiples.shape[:-1], self.dim)).copy()
        moved[..., self.stepped] = np.where(
            multiples <= self._first, 0, np.where(multiples >= self._last, 1, unit)
        )
        return moved

    def nudged(self, design: np.ndarray) -> np.ndarray:
        """Return a design one step up in each stepped variable, and then one step down in each.

        A variable that is at that bound stays there.
        """
        moves = np.eye(len(self._stepped), dtype=np.int64)
        return self.with_multiples(design, self.multiples(design) + np.vstack([moves, -moves]))

    def params(self, design: np.ndarray) -> dict[str, Value]:
        """Return one design in the user's units, as plain Python values."""
        return {name: values.item(0) for name, values in self.decode(design[None]).items()}

    def snap(self, designs: np.ndarray) -> np.ndarray:
        """Return the nearest designs that the variables can take; it also takes a lone design."""
        snapped = np.nan_to_num(np.asarray(designs, dtype=float), nan=0.5).clip(0, 1)
        for name, variable in self.discrete.items():
            block = np.atleast_2d(snapped)[:, self.columns[name]]
            block[:] = variable.encode(variable.at(variable.levels(block)))
        return self.with_multiples(snapped, self.multiples(snapped)) if self._stepped else snapped

    def steps(self, design: np.ndarray, name: str) -> np.ndarray:
        """Return the designs one level, or one choice, away in the variable `name`."""
        if name in self._stepped:
            moved, column = self.nudged(design), self.columns[name].start
            return moved[abs(moved[:, column] - design[column]) > self.resolution[column]]
        variable, columns = self.discrete[name], self.columns[name]
        level = variable.levels(design[None, columns])[0]
        near = (
            range(variable.count) if isinstance(variable, Categorical) else (level - 1, level + 1)
        )
        levels = np.array([n for n in near if n != level and 0 <= n < variable.count])
        moved = np.tile(design, (len(levels), 1))
        moved[:, columns] = variable.encode(variable.at(levels))
        return moved

    def adjacent(self, design: np.ndarray) -> np.ndarray:
        """Return the designs one step away in any one discrete variable."""
        moved = [self.steps(design, name) for name in self.discrete]
        return np.concatenate([np.empty((0, self.dim)), *moved])

    def grid(self) -> np.ndarray:
        """Return every design of a cube whose real variables all have a step."""
        remaining = np.arange(int(self.count))
        designs = np.empty((len(remaining), self.dim))
        for name, variable in self.discrete.items():
            remaining, levels = np.divmod(remaining, variable.count)
            designs[:, self.columns[name]] = variable.encode(variable.at(levels))
        multiples = np.empty((len(designs), len(self._stepped)), dtype=np.int64)
        for place, real in enumerate(self._stepped.values()):
            remaining, multiples[:, place] = np.divmod(remaining, int(real.count))
        return self.with_multiples(designs, self._first + multiples)

    def is_new(self, designs: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """Tell which of `designs` differ from all that are `taken`."""
        if not self.dim:
            return np.full(len(designs), not len(taken))
        new = np.ones(len(designs), dtype=bool)
        fewer, more = sorted([designs, taken], key=len)
        for row, design in enumerate(fewer):
            near = np.flatnonzero(abs(more[:, 0] - design[0]) < self.resolution[0])
            same = near[(abs(more[near] - design) < self.resolution).all(axis=1)]
            if len(same):
                new[row if fewer is designs else same] = False
        return new

    def _scaled(self, reals: np.ndarray) -> np.ndarray:
        scaled = reals.copy()
        logged = reals[..., self._log]
        scaled[..., self._log] = np.log(np.where(logged > 0, logged, np.nan))
        return scaled


class Relaxation:
    """The variables in their own units, as smooth functions of the unit cube.

    Nothing is rounded or clipped, so that a formula or a user's model has slopes everywhere.

    q: designs    d: columns of the cube    c: a column for each variable or choice
    """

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
