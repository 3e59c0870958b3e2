"""Arithmetic over named arrays, held as a list of steps for a stack machine.

On the stack, the last axis counts a vector's entries, and has length 1 for a number.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pplsbo_ppl.problem.shapes import SCALAR, Shape, described, entry_names, is_list

FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in "abs sqrt exp log log10 sin cos tan asin acos atan tanh floor ceil".split()  # noqa: SIM905
} | {"min": np.minimum, "max": np.maximum, "hypot": np.hypot}  # these take any number of arguments
OPERATIONS: dict[str, np.ufunc] = FUNCTIONS | {
    "negate": np.negative,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "**": np.power,
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "<": np.less,
    ">": np.greater,
    "==": np.equal,
    "!=": np.not_equal,
}
COMPARISONS = ("<=", ">=", "<", ">", "==", "!=")
REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "sum": np.sum,
    "mean": np.mean,
    "max": np.max,
    "min": np.min,
    "norm": np.linalg.norm,
}
NAME = r"[^\W\d]\w*(?:\.\w+)*(?:\[\d+\])*"  # any other name goes in backticks

# Numbers: ("number", 2.0), ("name", "web") and ("is", ("alloy", "6061")).
# Vectors: ("numbers", (…)), ("names", (…)), ("are", (names, "6061")), ("call", (function, places)).
# Operations: ("apply", "+") and ("reduce", "sum").
Step = tuple[str, Any]
_OF_ONE = {"numbers": "number", "names": "name", "are": "is"}


@dataclass(frozen=True)
class Expression:
    steps: tuple[Step, ...]
    text: str = field(compare=False)
    shape: Shape = field(default=SCALAR, compare=False)

    @classmethod
    def named(cls, name: str) -> "Expression":
        return cls((("name", name),), name if re.fullmatch(NAME, name) else f"`{name}`")

    @classmethod
    def of_output(cls, name: str, shape: Shape) -> "Expression":
        if shape == SCALAR:
            return cls.named(name)
        return cls((("names", entry_names(name, shape)),), name, shape)

    @classmethod
    def applied(cls, operation: str, *parts: "Expression") -> "Expression":
        """Entry by entry. Dicts are paired by their keys, and anything else by position."""
        first, last = parts[0], parts[-1]
        if SCALAR not in (first.shape, last.shape) and first.shape != last.shape:
            places = {key: place for place, key in enumerate(last.shape)}
            by_position = is_list(first.shape) or is_list(last.shape)
            if len(first.shape) != len(places) or not (
                by_position or places.keys() == {*first.shape}
            ):
                raise ValueError(
                    f"It combines {described(first.shape)} with {described(last.shape)}. Vectors "
                    "must be equally long, and dicts must have the same keys."
                )
            if not by_position:
                parts = first, last.take([places[key] for key in first.shape], first.shape)
        steps = sum((part.steps for part in parts), ())
        return cls(
            (*steps, ("apply", operation)), "", (last if first.shape == SCALAR else first).shape
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Every name that it reads, in order of first use."""
        return tuple(dict.fromkeys(name for step in self.steps for name in names_in(step)))

    @cached_property
    def operations(self) -> frozenset[str]:
        return frozenset(argument for kind, argument in self.steps if kind == "apply")

    @property
    def name(self) -> str | None:
        """The name, if the expression is nothing more."""
        return self.steps[0][1] if len(self.steps) == 1 and self.steps[0][0] == "name" else None

    def minus(self, other: "Expression") -> "Expression":
        right = (
            other.text
            if re.fullmatch(NAME, other.text) or len(other.steps) == 1
            else f"({other.text})"
        )
        return replace(self.applied("-", self, other), text=f"{self.text} - {right}")

    def plus(self, other: "Expression") -> "Expression":
        return replace(self.applied("+", self, other), text=f"{self.text} + {other.text}")

    def take(self, places: Sequence[int], shape: Shape) -> "Expression":
        """Some of the entries. It reads only the names that they need."""
        steps = list(self.steps)
        for at in self._vectors:
            kind, argument = steps[at]
            whole = argument[0] if kind == "are" else argument[1] if kind == "call" else argument
            part = tuple(whole[place] for place in places)
            if shape == SCALAR and kind in _OF_ONE:
                part, kind = part[0], _OF_ONE[kind]
            if kind in ("is", "are", "call"):
                part = (argument[0], part) if kind == "call" else (part, argument[1])
            steps[at] = kind, part
        return Expression(tuple(steps), self.text, shape)

    def entry(self, place: int) -> "Expression":
        if self.shape == SCALAR:
            return self
        entry = self.take([place], SCALAR)
        text = entry.name or self._whole + self.shape[place]
        return Expression(entry.steps, text)

    def evaluate(self, values: Mapping[str, Any]) -> np.ndarray:
        """The value, for numbers or arrays of them. Where it is undefined it is NaN or infinite.

        A vector's entries lie along one more axis, the last.
        """
        stack: list[np.ndarray] = []
        with np.errstate(all="ignore"):
            for kind, argument in self.steps:
                if kind == "apply":
                    count = OPERATIONS[argument].nin
                    stack[-count:] = [np.asarray(OPERATIONS[argument](*stack[-count:]), float)]
                elif kind == "reduce":
                    stack[-1] = REDUCTIONS[argument](stack[-1], axis=-1, keepdims=True)
                else:
                    stack.append(loaded((kind, argument), values))
        return stack[0][..., 0] if self.shape == SCALAR else stack[0]

    @property
    def width(self) -> int:
        """How many entries its steps give."""
        for kind, argument in map(self.steps.__getitem__, self._vectors[:1]):
            return len(argument[kind == "call"] if kind in ("are", "call") else argument)
        return 1

    @cached_property
    def _whole(self) -> str:
        return self.text if re.fullmatch(r"\w+(\([^()]*\))?", self.text) else f"({self.text})"

    @cached_property
    def _vectors(self) -> list[int]:
        """The steps that load vectors, but for those that are then reduced to a number."""
        stack: list[list[int]] = []
        for at, (kind, argument) in enumerate(self.steps):
            if kind == "reduce":
                stack[-1] = []
            elif kind != "apply":
                stack.append([at] * (kind in _OF_ONE or (kind == "call" and len(argument[1]) > 1)))
            elif OPERATIONS[argument].nin == 2:
                stack[-2:] = [stack[-2] + stack[-1]]
        return stack[0]


def names_in(step: Step) -> Sequence[str]:
    kind, argument = step
    if kind in ("name", "names"):
        return [argument] if kind == "name" else argument
    if kind in ("is", "are"):
        return [argument[0]] if kind == "is" else argument[0]
    return argument[0].names if kind == "call" else ()


def loaded(step: Step, values: Mapping[str, Any]) -> np.ndarray:
    """(…, entries) what a step that is no operation puts on the stack."""
    kind, argument = step
    if kind in ("number", "numbers"):
        return np.array(argument, dtype=float, ndmin=1)
    if kind == "name":
        return np.asarray(values[argument], dtype=float)[..., None]
    if kind == "call":
        return argument[0](values)[..., list(argument[1])]
    parts = [values[name] for name in names_in(step)]
    if kind != "names":
        parts = [np.asarray(part, dtype=object) == argument[1] for part in parts]
    if np.ndarray in set(map(type, parts)):
        parts = list(np.broadcast_arrays(*parts))
    return np.moveaxis(np.array(parts, dtype=float), 0, -1)
