"""A formula as a tree: its leaves hold numbers and names, and its other nodes combine them.

Whatever is computed from a formula, such as its value, its rounding error or its gradient, is a
small function of one node that `Expression.fold` applies from the leaves up. The fold does not
recurse, since a sum of thousands of terms is a tree thousands of levels deep.

The last axis of a node's value counts a vector's entries, and has length 1 for a number.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from pplsbo_ppl.problem.shapes import SCALAR, Shape, described, entry_names, is_list

FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in "abs sqrt exp log log10 sin cos tan asin acos atan tanh floor ceil".split()  # noqa: SIM905
} | {"min": np.minimum, "max": np.maximum, "hypot": np.hypot}  # these take any number of arguments
COMPARISONS: dict[str, np.ufunc] = {
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "<": np.less,
    ">": np.greater,
    "==": np.equal,
    "!=": np.not_equal,
}
OPERATIONS: dict[str, np.ufunc] = {
    **FUNCTIONS,
    **COMPARISONS,
    "negate": np.negative,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "**": np.power,
}
REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "sum": np.sum,
    "mean": np.mean,
    "max": np.max,
    "min": np.min,
    "norm": np.linalg.norm,
}
STATISTICS = ("expected", "sd", "quantile", "probability")  # over the uncertain inputs
NAME = r"[^\W\d]\w*(?:\.\w+)*(?:\[\d+\])*"  # any other name goes in backticks

Kind = Literal[
    "number", "name", "choice", "function", "apply", "reduce", "index", "pi", "statistic"
]
Stop = Callable[["Expression"], bool]  # whether a walk is to take a node for a leaf
T = TypeVar("T")


class Expression:
    """A node, with the tree below it. It never changes, so trees can share their parts.

    The `content` of a leaf is a tuple, with an item for each of its entries:

        number      2.0
        name        "web", a variable or an output
        choice      ("alloy", "6061"), which is 1 where the variable has that choice, and else 0
        function    (a user's function of the variables, the place in what it returns)

    That of any other node says what it does with its `operands`:

        apply       a key of OPERATIONS, which works entry by entry
        reduce      a key of REDUCTIONS, which turns a vector into a number

    Only the parser's trees have an "index", with a position or the ends of a slice, a "statistic",
    with its name and any probability, or a leaf "pi".

    Two expressions are equal if they compute the same in the same way, whatever their `text`.
    """

    def __init__(
        self,
        kind: Kind,
        content: Any,
        operands: tuple["Expression", ...] = (),
        shape: Shape = SCALAR,
        text: str = "",
    ) -> None:
        self.kind, self.content, self.operands = kind, content, operands
        self.shape, self.text = shape, text
        self.size: int = 1  # the number of nodes
        self._hash: int = hash(content)
        for operand in operands:
            self.size += operand.size
            self._hash = hash((self._hash, operand._hash))

    @classmethod
    def number(cls, value: float) -> "Expression":
        return cls("number", (value,), text=repr(value))

    @classmethod
    def named(cls, name: str) -> "Expression":
        is_plain = re.fullmatch(NAME, name) and name != "pi"
        return cls("name", (name,), text=name if is_plain else f"`{name}`")

    @classmethod
    def of_output(cls, name: str, shape: Shape) -> "Expression":
        if shape == SCALAR:
            return cls.named(name)
        return cls("name", entry_names(name, shape), (), shape, name)

    @classmethod
    def applied(cls, operation: str, *operands: "Expression") -> "Expression":
        """Combine one or two operands entry by entry. A number goes with every entry."""
        first, last = operands[0], operands[-1]
        if SCALAR not in (first.shape, last.shape) and first.shape != last.shape:
            operands = first, last._paired_with(first.shape)
        return cls("apply", operation, operands, (last if first.shape == SCALAR else first).shape)

    def nodes(self, stop: Stop | None = None) -> list["Expression"]:
        """List the nodes from left to right, each after its operands, but none below a `stop`."""
        found, waiting = [], [self]
        while waiting:
            node = waiting.pop()
            found.append(node)
            if not (stop and stop(node)):
                waiting += node.operands
        return found[::-1]

    def fold(self, combine: Callable[["Expression", list[T]], T], stop: Stop | None = None) -> T:
        """Call `combine(node, its operands' results)` for each of `nodes`, and return the last."""
        results: list[T] = []
        for node in self.nodes(stop):
            if node.operands and not (stop and stop(node)):
                count = len(node.operands)
                results[-count:] = [combine(node, results[-count:])]
            else:
                results.append(combine(node, []))
        return results[0]

    def with_operands(self, operands: Sequence["Expression"]) -> "Expression":
        return Expression(self.kind, self.content, tuple(operands), self.shape, self.text)

    def with_text(self, text: str) -> "Expression":
        return Expression(self.kind, self.content, self.operands, self.shape, text)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Every variable and output that it reads, in order of first use."""
        names: list[str] = []
        for node in self.nodes():
            if node.kind == "name":
                names += node.content
            elif node.kind == "choice":
                names += [name for name, _ in node.content]
            elif node.kind == "function":
                names += node.content[0][0].names
        return tuple(dict.fromkeys(names))

    @cached_property
    def operations(self) -> frozenset[str]:
        """The keys of OPERATIONS that it uses."""
        return frozenset(node.content for node in self.nodes() if node.kind == "apply")

    @property
    def name(self) -> str | None:
        """The name, if the expression is nothing more."""
        return self.content[0] if self.kind == "name" and self.shape == SCALAR else None

    @property
    def label(self) -> str:
        """What tables and messages call it."""
        return self.name or self.text

    def minus(self, other: "Expression") -> "Expression":
        is_plain = re.fullmatch(NAME, other.text) or not other.operands
        right = other.text if is_plain else f"({other.text})"
        return self.applied("-", self, other).with_text(f"{self.text} - {right}")

    def take(self, places: Sequence[int], shape: Shape) -> "Expression":
        """Return some entries of a vector, as a tree that reads only the names that they need."""
        part = self._parts([places], shape)[0]
        return Expression(part.kind, part.content, part.operands, shape, self.text)

    def entries(self, places: Sequence[int] | None = None) -> list["Expression"]:
        """Return the entries at `places`, or all, each as a formula of its own."""
        if places is None:
            places = range(len(self.shape))
        if self.shape == SCALAR:
            return [self] * len(places)
        whole = self.text if re.fullmatch(r"\w+(\([^()]*\))?", self.text) else f"({self.text})"
        entries = self._parts([[place] for place in places], SCALAR)
        for place, entry in zip(places, entries, strict=True):
            entry.text = entry.name or whole + self.shape[place]
        return entries

    def entry(self, place: int) -> "Expression":
        return self.entries([place])[0]

    def evaluate(self, values: Mapping[str, Any]) -> np.ndarray:
        """Return the value, given a number or an array for each name.

        It is NaN or infinite where it is undefined. A vector's entries lie along a last axis.
        """

        def value(node: Expression, operands: list[np.ndarray]) -> np.ndarray:
            return node.operate(operands) if operands else node.read(values)

        with np.errstate(all="ignore"):
            found = self.fold(value)
        return found[..., 0] if self.shape == SCALAR else found

    def read(self, values: Mapping[str, Any]) -> np.ndarray:
        """Return the value (…, entries) of a leaf."""
        if self.kind == "name" and len(self.content) == 1:
            return np.asarray(values[self.content[0]], dtype=float)[..., None]
        if self.kind == "number":
            return np.array(self.content, dtype=float)
        if self.kind == "function":
            function = self.content[0][0]
            return function(values)[..., [place for _, place in self.content]]
        if self.kind == "name":
            entries = [values[name] for name in self.content]
        else:
            entries = [np.asarray(values[name], object) == choice for name, choice in self.content]
        if np.ndarray in set(map(type, entries)):
            entries = list(np.broadcast_arrays(*entries))
        return np.moveaxis(np.array(entries, dtype=float), 0, -1)

    def operate(self, operands: Sequence[np.ndarray]) -> np.ndarray:
        """Return the value (…, entries) of a node that is no leaf, from those of its operands."""
        if self.kind == "reduce":
            return REDUCTIONS[self.content](operands[0], axis=-1, keepdims=True)
        return apply(self.content, *operands)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Expression) or self._hash != other._hash:
            return False
        mine, theirs = ([(n.kind, n.content) for n in tree.nodes()] for tree in (self, other))
        return mine == theirs

    def __repr__(self) -> str:
        return f"Expression({self.text or self.content!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle and copy it as a flat list, since both would recurse through a tree."""
        rows = [(n.kind, n.content, len(n.operands), n.shape, n.text) for n in self.nodes()]
        return _unpickled, (rows,)

    def _parts(self, selections: Sequence[Sequence[int]], shape: Shape) -> list["Expression"]:
        """Return a tree for each selection of entries. They share whatever is not a vector."""

        def parts(node: Expression, operands: list[list[Expression]]) -> list[Expression]:
            kind, content = node.kind, node.content
            if node.shape == SCALAR:
                return [node] * len(selections)
            if operands:
                return [Expression(kind, content, o, shape) for o in zip(*operands, strict=True)]
            selected = (tuple([content[place] for place in places]) for places in selections)
            return [Expression(kind, items, (), shape) for items in selected]

        return self.fold(parts, stop=lambda node: node.shape == SCALAR)

    def _paired_with(self, shape: Shape) -> "Expression":
        """Order the entries to go with those of `shape`: two dicts by key, and else by position."""
        places = {key: place for place, key in enumerate(self.shape)}
        if len(shape) == len(places) and (is_list(shape) or is_list(self.shape)):
            return self
        if places.keys() == set(shape):
            return self.take([places[key] for key in shape], shape)
        raise ValueError(
            f"It combines {described(shape)} with {described(self.shape)}. Vectors must be "
            "equally long, and dicts must have the same keys."
        )


def apply(operation: str, *operands: np.ndarray) -> np.ndarray:
    """Return the result of one of OPERATIONS, as floats. What is undefined stays so."""
    result = np.asarray(OPERATIONS[operation](*operands), dtype=float)
    if operation in COMPARISONS:
        return np.where(np.isfinite(operands[0]) & np.isfinite(operands[1]), result, np.nan)
    if operation == "**":  # NumPy makes 1 of nan ** 0, and of 1 ** nan
        return np.where(np.isnan(operands[0]) | np.isnan(operands[1]), np.nan, result)
    return result


def _unpickled(rows: list[tuple[Kind, Any, int, Shape, str]]) -> Expression:
    built: list[Expression] = []
    for kind, content, count, shape, text in rows:
        first = len(built) - count
        built[first:] = [Expression(kind, content, tuple(built[first:]), shape, text)]
    return built[0]
