"""Users' cheap Python functions of the variables: known constraints, and formulas."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.declaration import Declaration
from pplsbo_ppl.problem.shapes import SCALAR, Shape, list_shape


class _Params(dict[str, Any]):
    """The params for a function's first call, which note whether they were taken for one value."""

    was_compared = False

    def __eq__(self, other: object) -> bool:
        self.was_compared |= not isinstance(other, Mapping)
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other


class _Function:
    """A function of variables by name, or of one argument of another name: the dict of params.

    It is called once at the centre of the bounds, so that a mistake shows at once.
    """

    def __init__(self, function: Callable[..., Any], text: str, declared: Declaration) -> None:
        self.function, self.text, self._declared = function, text, declared
        params = _Params(declared.nested(declared.centre))
        self._positional: list[str] = []  # those of `_arguments` that cannot be given by name
        self._arguments = self._read_signature(params)  # None for the dict
        try:
            self._example = self._first_call(params)
        except KeyError as error:
            missing = error.args[0] if error.args else None
            raise ValueError(
                f"The {self} reads {missing!r}, which is not a variable. "
                f"{suggest(missing, params)} A function sees no outputs; for those, use text."
            ) from error
        if params.was_compared:
            raise ValueError(
                f"The {self} compares its argument with a value, but is given the dict of all "
                f"params. To get one variable, name the argument after it: {list(params)!r:.200}."
            )

    def __str__(self) -> str:
        return self.text

    def _call(self, params: Mapping[str, Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                if self._arguments is None:
                    return self.function(params)
                named = {name: params[name] for name in self._arguments}
                return self.function(*[named.pop(name) for name in self._positional], **named)
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, ValueError) and not _is_domain_error(error):
                raise
            return math.nan  # undefined here, like an expression that divides by zero

    def _first_call(self, params: Mapping[str, Any]) -> Any:
        """Call it by its signature, unless only the dict can work, as in `lambda p: p["p"]`."""
        try:
            return self._call(params)
        except (TypeError, AttributeError) as error:
            if len(self._arguments or ()) != 1:
                raise
            self._arguments = None
            with suppress(TypeError, AttributeError):
                return self._call(params)
            raise error

    def _read_signature(self, variables: Collection[str]) -> list[str] | None:
        """Return the variables that the function takes, or None if it takes the dict."""
        try:
            parameters = inspect.signature(self.function).parameters.values()
        except ValueError:  # some built-in functions have no signature
            return None
        kinds = {p.kind for p in parameters}
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        required = [p.name for p in named if p.default is p.empty]
        if len(required) == 1 and required[0] not in variables:
            return None
        if not required and inspect.Parameter.VAR_POSITIONAL in kinds:
            return None
        for name in required:
            if name not in variables:
                hint = suggest(name, variables)
                raise ValueError(f"The {self} takes {name!r}, which is not a variable. {hint}")
        taken = [p for p in named if p.name in variables]
        self._positional = [p.name for p in taken if p.kind is p.POSITIONAL_ONLY]
        if inspect.Parameter.VAR_KEYWORD in kinds:
            return list(variables)
        return [p.name for p in taken]


class FunctionConstraint(_Function):
    """A known constraint that holds where a function returns True, or numbers of at most zero."""

    def __init__(self, function: Callable[..., Any], declared: Declaration) -> None:
        name = getattr(function, "__name__", type(function).__name__)
        super().__init__(function, f"function {name}", declared)
        self._width = len(self._excess(self._example))

    def excess(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        designs = zip(*(column.tolist() for column in values.values()), strict=True)
        flat = (dict(zip(values, design, strict=True)) for design in designs)
        rows = [self._excess(self._call(self._declared.nested(params))) for params in flat]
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
        """Return its values (…, entries), given a number or an array for each of its `names`."""
        columns = np.broadcast_arrays(0, *(np.asarray(values[n], dtype=object) for n in self.names))
        rows = []
        for _, *design in zip(*(column.ravel().tolist() for column in columns), strict=True):
            flat = self._declared.centre | dict(zip(self.names, design, strict=True))
            rows.append(self._numbers(self._call(self._declared.nested(flat))))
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
    """Tell whether the math module raised it; its wording changed in Python 3.14."""
    return str(error).startswith(("math domain error", "expected a "))
