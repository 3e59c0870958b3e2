"""Arithmetic over named arrays, held as a list of steps for a stack machine."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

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
NAME = r"[^\W\d]\w*(?:\.\w+)*(?:\[\d+\])*"  # any other name goes in backticks

# ("number", 2.0), ("name", "web"), ("is", ("alloy", "6061")) or ("apply", "+")
Step = tuple[str, Any]


@dataclass(frozen=True)
class Expression:
    steps: tuple[Step, ...]
    text: str = field(compare=False)

    @classmethod
    def named(cls, name: str) -> "Expression":
        return cls((("name", name),), name if re.fullmatch(NAME, name) else f"`{name}`")

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Every name that it reads, in order of first use."""
        read = (a[0] if kind == "is" else a for kind, a in self.steps if kind in ("name", "is"))
        return tuple(dict.fromkeys(read))

    @cached_property
    def operations(self) -> frozenset[str]:
        return frozenset(argument for kind, argument in self.steps if kind == "apply")

    @property
    def name(self) -> str | None:
        """The name, if the expression is nothing more."""
        return self.steps[0][1] if len(self.steps) == 1 and self.steps[0][0] == "name" else None

    def minus(self, other: "Expression") -> "Expression":
        right = other.text if len(other.steps) == 1 else f"({other.text})"
        return Expression((*self.steps, *other.steps, ("apply", "-")), f"{self.text} - {right}")

    def plus(self, other: "Expression") -> "Expression":
        return Expression(
            (*self.steps, *other.steps, ("apply", "+")), f"{self.text} + {other.text}"
        )

    def evaluate(self, values: Mapping[str, Any]) -> np.ndarray:
        """The value, for numbers or arrays of them. Where it is undefined it is NaN or infinite."""
        stack: list[np.ndarray] = []
        with np.errstate(all="ignore"):
            for kind, argument in self.steps:
                if kind == "apply":
                    operation = OPERATIONS[argument]
                    value = operation(*stack[-operation.nin :])
                    del stack[-operation.nin :]
                elif kind == "is":
                    value = np.asarray(values[argument[0]], dtype=object) == argument[1]
                else:
                    value = values[argument] if kind == "name" else argument
                stack.append(np.asarray(value, dtype=float))
        return stack[0]
