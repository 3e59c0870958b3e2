"""Users' cheap Python functions of the variables: known constraints, and formulas."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.declaration import Declaration
from pplsbo_ppl.problem.shapes import SCALAR, Shape, list_shape


class _Function:
    """It takes a design's params as a dict, or takes variables by name."""

    def __init__(self, function: Callable[..., Any], text: str, declared: Declaration) -> None:
        self.function, self.text, self._declared = function, text, declared
        example = declared.nested(declared.centre)
        self._arguments = self._named_arguments(example)
        try:
            self._example = self._call(declared.centre)
        except KeyError as error:
            missing = error.args[0] if error.args else None
            raise ValueError(
                f"The {self} reads {missing!r}, which is not a variable. "
                f"{suggest(missing, example)} A function sees no outputs; for those, use text."
            ) from error

    def __str__(self) -> str:
        return self.text

    def _call(self, flat: Mapping[str, Any]) -> Any:
        params = self._declared.nested(flat)
        try:
            with np.errstate(all="ignore"):
                if self._arguments is None:
                    return self.function(params)
                return self.function(**{name: params[name] for name in self._arguments})
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, ValueError) and not _is_domain_error(error):
                raise
            return math.nan  # undefined here, like an expression that divides by zero

    def _named_arguments(self, example: Mapping[str, Any]) -> list[str] | None:
        """The variables that the function takes by name, or None if it takes a dict."""
        try:
            parameters = inspect.signature(self.function).parameters.values()
        except ValueError:  # some built-in functions have no signature
            return None
        named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        required = [p.name for p in named if p.default is p.empty]
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
        if len(required) == 1 and not self._means_variable(required[0], example):
            return None
        for name in required:
            if name not in example:
                hint = suggest(name, example)
                raise ValueError(f"The {self} takes {name!r}, which is not a variable. {hint}")
        if any(p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL) for p in parameters):
            return None
        return list(example) if takes_any else [p.name for p in named if p.name in example]

    def _means_variable(self, name: str, example: Mapping[str, Any]) -> bool:
        """Tells `lambda x: x < 1` from `lambda x: x["x"] < 1` where a variable is called x."""
        if name in self._declared.vectors:  # `max` and `len` would take a dict as well
            return not (self._refuses(list(example[name])) and not self._refuses(dict(example)))
        return name in example and self._refuses(dict(example))

    def _refuses(self, argument: Any) -> bool:
        try:
            self.function(argument)
        except TypeError:
            return True
        except (ArithmeticError, LookupError, ValueError):
            return False
        return False


class FunctionConstraint(_Function):
    """A known constraint that holds where a function returns True, or numbers of at most zero."""

    def __init__(self, function: Callable[..., Any], declared: Declaration) -> None:
        name = getattr(function, "__name__", type(function).__name__)
        super().__init__(function, f"function {name}", declared)
        self._width = len(self._excess(self._example))

    def excess(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        designs = zip(*(column.tolist() for column in values.values()), strict=True)
        rows = [self._excess(self._call(dict(zip(values, d, strict=True)))) for d in designs]
        width = max(self._width, *map(len, rows))
        return np.array([row if len(row) == width else np.resize(row, width) for row in rows])

    def _excess(self, verdict: Any) -> np.ndarray:
        parts = verdict if isinstance(verdict, list | tuple) and verdict else [verdict]
        return np.concatenate([self._numbers(part) for part in parts])

    def _numbers(self, verdict: Any) -> np.ndarray:
        numbers = np.ravel(verdict)
        if numbers.dtype.kind not in "biufc" or not numbers.size:
            raise TypeError(
                f"The {self} returned {verdict!r:.80}. A constraint must return True or False, "
                "or numbers that are at most 0 where it holds."
            )
        return 1.0 - numbers if numbers.dtype.kind == "b" else _real(numbers)


class FunctionFormula(_Function):
    """A function that returns a number, or a list that is always as long."""

    def __init__(self, name: str, function: Callable[..., Any], declared: Declaration) -> None:
        super().__init__(function, f"formula {name!r}", declared)
        taken = declared.given if self._arguments is None else self._arguments
        self.names = tuple(entry for n in taken for entry in declared.vectors.get(n, [n]))
        example = self._example
        self.shape: Shape = list_shape(np.size(example)) if np.ndim(example) else SCALAR
        self._numbers(example)

    def __call__(self, values: Mapping[str, Any]) -> np.ndarray:
        """(…, entries) from numbers, or arrays of them, for its `names`."""
        columns = np.broadcast_arrays(0, *(np.asarray(values[n], dtype=object) for n in self.names))
        rows = [
            self._numbers(
                self._call(self._declared.centre | dict(zip(self.names, row, strict=True)))
            )
            for _, *row in zip(*(column.ravel().tolist() for column in columns), strict=True)
        ]
        return np.reshape(rows, (*columns[0].shape, len(self.shape)))

    def _numbers(self, returned: Any) -> np.ndarray:
        numbers = np.ravel(returned)
        if numbers.dtype.kind not in "biufc" or not numbers.size:
            raise TypeError(f"The {self} must return a number or a list, not {returned!r:.80}.")
        if numbers.size != len(self.shape) and not np.isnan(numbers).all():
            raise ValueError(
                f"The {self} returned {numbers.size} numbers, but {len(self.shape)} before. It "
                "must always return as many."
            )
        return np.resize(_real(numbers), len(self.shape))


def _real(numbers: np.ndarray) -> np.ndarray:
    return np.where(numbers.imag == 0, numbers.real, np.nan)  # (-1) ** 0.5 is complex


def _is_domain_error(error: ValueError) -> bool:
    """Whether the math module raised it; its wording changed in Python 3.14."""
    return str(error).startswith(("math domain error", "expected a "))
