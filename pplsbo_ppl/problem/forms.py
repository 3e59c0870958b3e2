"""Many formulas at once, as smooth functions of the outputs and the unit cube, with their slopes.

Formulas that differ only in their names and numbers share a `Form`, and one pass evaluates them.

q: designs    d: columns of the cube    c: exact inputs    f: formulas    k: outputs that one reads
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pplsbo_ppl.problem.expression import OPERATIONS, REDUCTIONS, Expression, Step, names_in
from pplsbo_ppl.problem.relaxation import Relaxation
from pplsbo_ppl.problem.variables import Categorical

_STEP = 1e-7  # of a Python function's finite differences, in the cube
# By each argument, from the value v and the arguments. Comparisons, floor and ceil have none.
_SLOPES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "negate": lambda v, x: (-1.0,),
    "abs": lambda v, x: (np.sign(x),),
    "sqrt": lambda v, x: (0.5 / v,),
    "exp": lambda v, x: (v,),
    "log": lambda v, x: (1 / x,),
    "log10": lambda v, x: (1 / (x * np.log(10)),),
    "sin": lambda v, x: (np.cos(x),),
    "cos": lambda v, x: (-np.sin(x),),
    "tan": lambda v, x: (1 + v**2,),
    "asin": lambda v, x: (1 / np.cos(v),),
    "acos": lambda v, x: (-1 / np.sin(v),),
    "atan": lambda v, x: (1 / (1 + x**2),),
    "tanh": lambda v, x: (1 - v**2,),
    "+": lambda v, x, y: (1.0, 1.0),
    "-": lambda v, x, y: (1.0, -1.0),
    "*": lambda v, x, y: (y, x),
    "/": lambda v, x, y: (1 / y, -v / y),
    "%": lambda v, x, y: (1.0, -np.floor(x / y)),
    "**": lambda v, x, y: (y * x ** (y - 1), v * np.log(x)),
    "min": lambda v, x, y: (x <= y, x > y),
    "max": lambda v, x, y: (x >= y, x < y),
    "hypot": lambda v, x, y: (x / v, y / v),
}

Tape = list[tuple[np.ndarray, tuple[int, ...]]]  # each step's value, and the steps that it read


class Inputs:
    """What formulas read that is known exactly: variables, tests of choices, and functions."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, self._cube = relaxation, relaxation.cube
        self._places: dict[Step, int] = {}  # ("name", n), ("is", (n, choice)), ("call", (f, entry))

    def place(self, step: Step) -> int:
        return self._places.setdefault(step, len(self._places))

    def __call__(self, designs: np.ndarray) -> np.ndarray:
        """(q, c). A categorical variable has its leading choice."""
        found = np.empty((len(designs), len(self._places)))
        if not self._places:
            return found
        read = (step for step in self._places if step[0] != "call")
        named = self._relaxation.named(designs, tuple(names_in(step)[0] for step in read))
        called = self._called(designs)
        for place, (kind, argument) in enumerate(self._places):
            if kind == "call":
                found[:, place] = called[argument[0]][:, argument[1]]
            else:
                found[:, place] = (
                    named[argument[0]] == argument[1] if kind == "is" else named[argument]
                )
        return found

    def jacobian(self, designs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(q, c, d), given the `values` at the designs."""
        cube, slopes = self._cube, self._relaxation.slopes(designs)
        jacobian, nudged = np.zeros((*values.shape, cube.dim)), None
        for place, (kind, argument) in enumerate(self._places):
            if kind == "call":
                steps, called = nudged = nudged or self._nudged(designs)
                changes = called[argument[0]][..., argument[1]] - values[:, place, None]
                jacobian[:, place] = np.nan_to_num(changes / steps, nan=0, posinf=0, neginf=0)
            elif argument in cube.columns and not isinstance(cube.variables[argument], Categorical):
                own = slopes[:, self._relaxation.places[argument]]
                jacobian[:, place, cube.columns[argument].start] = own
        return jacobian

    def _called(self, designs: np.ndarray) -> dict[Any, np.ndarray]:
        functions = {argument[0] for kind, argument in self._places if kind == "call"}
        if not functions:
            return {}
        values = self._relaxation.decode(designs)
        return {function: function(values) for function in functions}

    def _nudged(self, designs: np.ndarray) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
        """(q, d) steps, and each function (q, d, entries) after each of them."""
        steps, dim = np.where(designs > 0.5, -_STEP, _STEP), self._cube.dim
        moved = designs[:, None] + np.diag(self._cube.continuous) * steps[:, None]
        called = self._called(moved.reshape(-1, dim))
        return steps, {f: values.reshape(len(designs), dim, -1) for f, values in called.items()}


@dataclass(frozen=True, eq=False)
class Form:
    """Its steps load ("outputs", places) and ("inputs", places), or ("numbers", (f, any))."""

    steps: Sequence[Step]
    places: list[int]  # (f,) of its formulas among all
    columns: np.ndarray  # (f, k) the outputs that each reads
    inputs: np.ndarray  # (f, any) the exact inputs that each reads

    @property
    def size(self) -> int:
        return self.columns.size + self.inputs.size + 1

    def evaluate(self, outputs: np.ndarray, exact: np.ndarray) -> tuple[np.ndarray, Tape]:
        """(…, q, f) from the formulas' own outputs (…, q, f, k) and all (q, c) exact inputs."""
        sources = {"outputs": outputs, "inputs": exact[:, self.inputs]}
        tape: Tape = []
        stack: list[int] = []
        with np.errstate(all="ignore"):
            for at, (kind, argument) in enumerate(self.steps):
                count = OPERATIONS[argument].nin if kind == "apply" else int(kind == "reduce")
                read = tuple(stack[len(stack) - count :])
                stack[len(stack) - count :] = [at]
                if kind == "apply":
                    value = np.asarray(OPERATIONS[argument](*(tape[i][0] for i in read)), float)
                elif kind == "reduce":
                    value = REDUCTIONS[argument](tape[read[0]][0], axis=-1, keepdims=True)
                else:
                    value = argument if kind == "numbers" else sources[kind][..., list(argument)]
                tape.append((value, read))
        return np.broadcast_to(tape[-1][0][..., 0], outputs.shape[:-1]), tape

    def pull_back(self, tape: Tape) -> tuple[np.ndarray, np.ndarray]:
        """Each value's slopes by its own outputs and inputs; 0 where there is none."""
        shape = np.broadcast_shapes((1, 1, 1, 1), tape[-1][0].shape)[:-1]
        totals = {
            "outputs": np.zeros((*shape, self.columns.shape[1])),
            "inputs": np.zeros((*shape, self.inputs.shape[1])),
        }
        pulls = {len(tape) - 1: np.ones((*shape, 1))}
        with np.errstate(all="ignore"):
            for at in reversed(range(len(tape))):
                (kind, argument), (value, read) = self.steps[at], tape[at]
                if (pull := pulls.pop(at, None)) is None or kind == "numbers":
                    continue
                if kind in totals:
                    totals[kind][..., list(argument)] += np.where(np.isfinite(pull), pull, 0)
                    continue
                slopes = _slopes(kind, argument, value, [tape[i][0] for i in read])
                for step, slope in zip(read, slopes, strict=False):
                    own = pull * slope
                    pulls[step] = (
                        own.sum(-1, keepdims=True) if tape[step][0].shape[-1] == 1 else own
                    )
        return totals["outputs"], totals["inputs"]


def forms_of(formulas: Sequence[Expression], outputs: Sequence[str], inputs: Inputs) -> list[Form]:
    known = {name: column for column, name in enumerate(outputs)}
    groups: dict[tuple[Step, ...], list[tuple[int, list[int], list[int], list[Any]]]] = {}
    for place, formula in enumerate(formulas):
        steps: list[Step] = []
        columns: dict[int, int] = {}
        exact: dict[int, int] = {}
        numbers = []
        for kind, argument in formula.steps:
            if kind in ("number", "numbers"):
                numbers.append(argument if kind == "numbers" else (argument,))
                steps.append(("numbers", len(numbers[-1])))
            elif kind in ("apply", "reduce"):
                steps.append((kind, argument))
            elif kind in ("name", "names") and (names := names_in((kind, argument)))[0] in known:
                own = (columns.setdefault(known[name], len(columns)) for name in names)
                steps.append(("outputs", tuple(own)))
            else:
                places = map(inputs.place, _apart(kind, argument))
                steps.append(("inputs", tuple(exact.setdefault(p, len(exact)) for p in places)))
        groups.setdefault(tuple(steps), []).append((place, [*columns], [*exact], numbers))
    return [_form(steps, members) for steps, members in groups.items()]


def _form(steps: Sequence[Step], members: Sequence[tuple[Any, ...]]) -> Form:
    places, columns, inputs, numbers = zip(*members, strict=True)
    listed = (np.array(own, dtype=float) for own in zip(*numbers, strict=True))
    filled = [(kind, next(listed) if kind == "numbers" else a) for kind, a in steps]
    return Form(filled, list(places), np.array(columns, dtype=int), np.array(inputs, dtype=int))


def _apart(kind: str, argument: Any) -> list[Step]:
    """A step for each entry that it loads."""
    if kind == "call":
        return [(kind, (argument[0], entry)) for entry in argument[1]]
    tests = kind in ("is", "are")
    return [("is", (n, argument[1])) if tests else ("name", n) for n in names_in((kind, argument))]


def _slopes(kind: str, name: str, value: np.ndarray, read: list[np.ndarray]) -> tuple[Any, ...]:
    if kind == "apply":
        return _SLOPES[name](value, *read) if name in _SLOPES else ()
    entries = read[0]
    if name == "norm":
        return (entries / value,)
    counted = entries == value if name in ("max", "min") else np.ones(entries.shape[-1])
    return (counted if name == "sum" else counted / counted.sum(axis=-1, keepdims=True),)
