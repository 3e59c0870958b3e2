"""The designs that a user asks about, in any of the forms in which they can be given."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.problem import Problem
from pplsbo_ppl.problem.variables import Categorical, Value
from pplsbo_ppl.store.trial import Trial


def read_designs(problem: Problem, designs: Any) -> list[dict[str, Value]]:
    return [_checked(problem, given, row) for row, given in enumerate(_rows(problem, designs))]


def _rows(problem: Problem, designs: Any) -> list[Any]:
    """One item a design, from any of the forms in which designs can be given."""
    if isinstance(designs, pd.DataFrame | pd.Series):  # these may hold ids and outputs too
        table = designs.to_frame().T if isinstance(designs, pd.Series) else designs
        table = table.loc[:, table.columns.isin(list(problem.variables))]
        if table.columns.has_duplicates:
            raise ValueError(f"{table.columns[table.columns.duplicated()][0]!r} is given twice.")
        return table.to_dict("records") or [{}] * len(table)
    if isinstance(designs, Mapping) and any(map(_is_collection, designs.values())):
        try:
            return pd.DataFrame(designs).to_dict("records")
        except ValueError:
            raise ValueError("Lists of values must be flat and equally long.") from None
    if isinstance(designs, Mapping | Trial):
        return [designs]
    if not _is_collection(designs):
        raise TypeError(
            "Give designs as a dict, a trial, a list of either, a DataFrame or an array, "
            f"not {designs!r:.80}."
        )
    rows = list(designs)
    if any(_is_collection(row) or isinstance(row, Trial) for row in rows) or not rows:
        return rows
    return [[value] for value in rows] if len(problem.variables) == 1 else [rows]


def _checked(problem: Problem, given: Any, row: int) -> dict[str, Value]:
    try:
        params = problem.coerce(_by_name(problem, given))
        for name, variable in problem.variables.items():
            unlisted = isinstance(variable, Categorical) or variable.count == 1
            if unlisted and not variable.contains(params[name]):
                raise ValueError(f"{name} = {params[name]!r}, but it is {variable}.")
        design = problem.region.encode([params])[0]
        for name, columns in problem.region.columns.items():
            if not np.isfinite(design[columns]).all():
                raise ValueError(f"{name} = {params[name]!r} has no place on its scale.")
    except (TypeError, ValueError) as error:
        raise type(error)(f"Design {row}: {error}") from None
    return params


def _by_name(problem: Problem, given: Any) -> Mapping[str, Any]:
    if isinstance(given, Trial):
        return given.params
    if isinstance(given, Mapping):
        return given
    values = list(given) if _is_collection(given) else [given]
    if len(values) != len(problem.variables):
        raise ValueError(
            f"It has {counted(len(values), 'value')}, but needs one for each of the "
            f"{counted(len(problem.variables), 'variable')}, in order."
        )
    return dict(zip(problem.variables, values, strict=True))


def _is_collection(value: Any) -> bool:
    is_scalar = isinstance(value, str | bytes) or getattr(value, "ndim", None) == 0
    return isinstance(value, Iterable) and not is_scalar
