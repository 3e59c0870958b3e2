"""Many formulas at once, as smooth functions of the outputs and the unit cube, with gradients.

Formulas that differ only in their names and numbers, as a vector's entries do, share a `Form`. One
fold evaluates them all, and reverse-mode differentiation gives their gradients.

q: designs    d: columns of the cube    c: exact inputs    f: formulas    k: outputs that one reads
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pplsbo_ppl.problem.cube import Relaxation
from pplsbo_ppl.problem.expression import Expression
from pplsbo_ppl.problem.variables import Categorical

_STEP = 1e-7  # of a Python function's finite differences, in the cube
# The derivatives by each operand, from the result v. Comparisons, floor and ceil have none.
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


class Inputs:
    """What formulas read that is known exactly: variables, tests of choices, and functions."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, self._cube = relaxation, relaxation.cube
        self._places: dict[tuple[str, Any], int] = {}  # by a leaf's kind and one of its entries

    def place(self, kind: str, entry: Any) -> int:
        """Return the column of a leaf's entry, which is added if it is new."""
        return self._places.setdefault((kind, entry), len(self._places))

    def __call__(self, designs: np.ndarray) -> np.ndarray:
        """Return their values (q, c). A categorical variable has its leading choice."""
        found = np.empty((len(designs), len(self._places)))
        if not self._places:
            return found
        names = [entry for kind, entry in self._places if kind == "name"]
        names += [entry[0] for kind, entry in self._places if kind == "choice"]
        named, called = self._relaxation.named(designs, tuple(names)), self._called(designs)
        for place, (kind, entry) in enumerate(self._places):
            if kind == "name":
                found[:, place] = named[entry]
            elif kind == "choice":
                found[:, place] = named[entry[0]] == entry[1]
            else:
                found[:, place] = called[entry[0]][:, entry[1]]
        return found

    def jacobian(self, designs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return their gradients (q, c, d), given their `values` at the designs."""
        cube, slopes = self._cube, self._relaxation.slopes(designs)
        jacobian, nudged = np.zeros((*values.shape, cube.dim)), None
        for place, (kind, entry) in enumerate(self._places):
            if kind == "function":
                steps, called = nudged = nudged or self._nudged(designs)
                changes = called[entry[0]][..., entry[1]] - values[:, place, None]
                jacobian[:, place] = np.nan_to_num(changes / steps, nan=0, posinf=0, neginf=0)
            elif entry in cube.columns and not isinstance(cube.variables[entry], Categorical):
                own = slopes[:, self._relaxation.places[entry]]
                jacobian[:, place, cube.columns[entry].start] = own
        return jacobian

    def _called(self, designs: np.ndarray) -> dict[Any, np.ndarray]:
        functions = {entry[0] for kind, entry in self._places if kind == "function"}
        if not functions:
            return {}
        values = self._relaxation.decode(designs)
        return {function: function(values) for function in functions}

    def _nudged(self, designs: np.ndarray) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
        """Return small steps (q, d), and each function's values (q, d, entries) after them."""
        steps, dim = np.where(designs > 0.5, -_STEP, _STEP), self._cube.dim
        moved = designs[:, None] + np.diag(self._cube.continuous) * steps[:, None]
        called = self._called(moved.reshape(-1, dim))
        return steps, {f: values.reshape(len(designs), dim, -1) for f, values in called.items()}


class Trace(NamedTuple):
    """A node's value, with what is needed to differentiate it."""

    node: Expression
    value: np.ndarray
    operands: list["Trace"]
    source: str = ""  # of a leaf: "outputs", "inputs" or "numbers"
    places: Any = None  # of a leaf's entries in that source


@dataclass(frozen=True, eq=False)
class Form:
    """Formulas with the same tree, whose leaves read from each formula's own row of an array."""

    tree: Expression  # any one of them
    leaves: list[tuple[str, np.ndarray]]  # the source and the places of each, from left to right
    places: list[int]  # (f,) of its formulas among all
    columns: np.ndarray  # (f, k) the outputs that each reads
    inputs: np.ndarray  # (f, any) the exact inputs that each reads
    numbers: np.ndarray  # (f, any) the constants in each

    @property
    def size(self) -> int:
        return self.columns.size + self.inputs.size + 1

    def evaluate(self, outputs: np.ndarray, exact: np.ndarray) -> tuple[np.ndarray, Trace]:
        """Return the values (…, q, f), from their `outputs` (…, q, f, k) and all (q, c) inputs."""
        sources = {"outputs": outputs, "inputs": exact[:, self.inputs], "numbers": self.numbers}
        leaves = iter(self.leaves)

        def traced(node: Expression, operands: list[Trace]) -> Trace:
            if operands:
                return Trace(node, node.operate([each.value for each in operands]), operands)
            source, places = next(leaves)
            return Trace(node, sources[source][..., places], operands, source, places)

        with np.errstate(all="ignore"):
            trace = self.tree.fold(traced)
        return np.broadcast_to(trace.value[..., 0], outputs.shape[:-1]), trace

    def pull_back(self, trace: Trace) -> tuple[np.ndarray, np.ndarray]:
        """Return each value's derivatives by its own outputs and inputs; 0 where there is none."""
        shape = np.broadcast_shapes((1, 1, 1, 1), trace.value.shape)[:-1]
        totals = {
            "outputs": np.zeros((*shape, self.columns.shape[1])),
            "inputs": np.zeros((*shape, self.inputs.shape[1])),
        }
        waiting = [(trace, np.ones((*shape, 1)))]  # each with the root's derivative by it
        with np.errstate(all="ignore"):
            while waiting:
                trace, adjoint = waiting.pop()
                if trace.source in totals:
                    finite = np.where(np.isfinite(adjoint), adjoint, 0)
                    totals[trace.source][..., trace.places] += finite
                for operand, slope in zip(trace.operands, _slopes(trace), strict=False):
                    own = adjoint * slope
                    if operand.value.shape[-1] == 1:  # a number that went with every entry
                        own = own.sum(-1, keepdims=True)
                    waiting.append((operand, own))
        return totals["outputs"], totals["inputs"]


def forms_of(formulas: Sequence[Expression], outputs: Sequence[str], inputs: Inputs) -> list[Form]:
    """Group the formulas by their form. What they read exactly is added to `inputs`."""
    known = {name: column for column, name in enumerate(outputs)}
    groups = defaultdict(list)
    for place, formula in enumerate(formulas):
        outline: list[tuple[str, Any]] = []
        columns: dict[int, int] = {}
        exact: dict[int, int] = {}
        numbers: list[float] = []
        for node in formula.nodes():
            if node.operands:
                outline.append((node.kind, node.content))
            elif node.kind == "number":
                outline.append(("numbers", range(len(numbers), len(numbers) + len(node.content))))
                numbers += node.content
            elif node.kind == "name" and node.content[0] in known:
                own = [columns.setdefault(known[name], len(columns)) for name in node.content]
                outline.append(("outputs", tuple(own)))
            else:
                read = [inputs.place(node.kind, entry) for entry in node.content]
                outline.append(("inputs", tuple(exact.setdefault(at, len(exact)) for at in read)))
        groups[tuple(outline)].append((place, list(columns), list(exact), numbers))
    return [_form(formulas, outline, members) for outline, members in groups.items()]


def _form(
    formulas: Sequence[Expression], outline: Sequence[tuple[str, Any]], members: Sequence[Any]
) -> Form:
    places, columns, inputs, numbers = zip(*members, strict=True)
    return Form(
        tree=formulas[places[0]],
        leaves=[(kind, np.array(own)) for kind, own in outline if kind not in ("apply", "reduce")],
        places=list(places),
        columns=np.array(columns, dtype=int),
        inputs=np.array(inputs, dtype=int),
        numbers=np.array(numbers, dtype=float),
    )


def _slopes(trace: Trace) -> tuple[Any, ...]:
    """Return a node's derivative by each of its operands, or nothing if it has none."""
    node, value = trace.node, trace.value
    if node.kind == "apply" and node.content in _SLOPES:
        return _SLOPES[node.content](value, *[operand.value for operand in trace.operands])
    if node.kind != "reduce":
        return ()
    entries = trace.operands[0].value
    if node.content == "norm":
        return (entries / value,)
    counted = entries == value if node.content in ("max", "min") else np.ones(entries.shape[-1])
    return (counted if node.content == "sum" else counted / counted.sum(axis=-1, keepdims=True),)
