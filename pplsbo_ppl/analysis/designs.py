"""The designs that a user asks about, in any of the forms in which they can be given."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pplsbo_ppl.errors import counted
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.labels import by_name, labelled, matches
from pplsbo_ppl.problem.variables import Categorical, Value
from pplsbo_ppl.store.trial import Trial


def read_designs(problem: Formulation, designs: Any) -> list[dict[str, Value]]:
    return [_checked(problem, given, row) for row, given in enumerate(_rows(problem, designs))]


def read_design(problem: Formulation, design: Any) -> dict[str, Value]:
    """Return one design's params, with a key for each entry of a vector."""
    if len(designs := read_designs(problem, design)) != 1:
        raise ValueError(f"Give one design, not {counted(len(designs), 'design')}.")
    return problem.declared.flat(designs[0])


def problem_for(problem: Formulation, designs: Any) -> Formulation:
    """Return the problem of one simulation if the designs give a case or an uncertain input, and
    otherwise that of the designer."""
    designed = problem.designed
    if designed is problem:
        return problem
    contexts = set(_names(problem)) - set(_names(designed))
    for row in _rows(problem, designs)[:1]:
        given = row.params if isinstance(row, Trial) else labelled(row) or row
        if isinstance(given, Mapping):
            return designed if contexts.isdisjoint(given) else problem
        if _is_collection(given) and len(given) > len(designed.variables):
            return problem
    return designed


def _rows(problem: Formulation, designs: Any) -> list[Any]:
    """Return an item for each design, from any of the forms in which designs can be given."""
    if isinstance(designs, pd.DataFrame):  # it may hold ids and outputs too
        own = matches([c for c in designs.columns if isinstance(c, str)], _names(problem))
        table = designs.loc[:, designs.columns.isin(list(own.values()))]
        if table.columns.has_duplicates:
            raise ValueError(f"{table.columns[table.columns.duplicated()][0]!r} is given twice.")
        table = table.rename(columns={label: name for name, label in own.items()})
        return table.to_dict("records") or [{}] * len(table)
    if isinstance(getattr(designs, "params", None), dict):  # a trial, or what `robustness` returns
        return [designs.params]
    if _has_labels(designs):
        return [designs]
    if isinstance(designs, Mapping) and (columns := _columns(problem, designs)):
        try:
            return pd.DataFrame({**designs, **columns}).to_dict("records")
        except ValueError:
            raise ValueError("Lists of values must be flat and equally long.") from None
    if isinstance(designs, Mapping):
        return [designs]
    if not _is_collection(designs):
        raise TypeError(
            "Give designs as a dict, a trial, a list of either, a DataFrame or an array, "
            f"not {designs!r:.80}."
        )
    rows = list(designs)
    if any(_is_collection(row) or isinstance(row, Trial | np.void) for row in rows) or not rows:
        return rows
    return [[value] for value in rows] if len(problem.variables) == 1 else [rows]


def _names(problem: Formulation) -> list[str]:
    return [*problem.variables, *problem.declared.vectors]


def _has_labels(designs: Any) -> bool:
    return not isinstance(designs, Mapping) and labelled(designs) is not None


def _columns(problem: Formulation, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values that differ by design. A single vector then serves every design."""
    vectors = {name: given[name] for name in problem.declared.vectors if name in given}
    lone = [name for name, value in vectors.items() if not _is_nested(value)]
    columns = {n: v for n, v in given.items() if _is_collection(v) and n not in lone}
    count = max(map(len, columns.values()), default=0)
    repeated = {
        name: [vectors[name]] * count if name in lone else list(vectors[name]) for name in vectors
    }
    return columns | repeated if columns else {}


def _checked(problem: Formulation, given: Any, row: int) -> dict[str, Value]:
    try:
        params = problem.coerce(_by_name(problem, given))
        for name, variable in problem.variables.items():
            unlisted = isinstance(variable, Categorical) or variable.count == 1
            if unlisted and not variable.contains(params[name]):
                raise ValueError(f"{name} = {params[name]!r}, but it is {variable}.")
        if misfit := problem.region.misfit(params):
            raise ValueError(f"{misfit}.")
    except (TypeError, ValueError) as error:
        raise type(error)(f"Design {row}: {error}") from None
    return params


def _by_name(problem: Formulation, given: Any) -> Mapping[str, Any]:
    if isinstance(given, Trial):
        return given.params
    if isinstance(given, Mapping):
        return given
    if _has_labels(given):
        return by_name(given, problem.variables, problem.region.fixed)
    values = list(given) if _is_collection(given) else [given]
    if len(values) != len(problem.variables):
        raise ValueError(
            f"It has {counted(len(values), 'value')}, but needs one for each of the "
            f"{counted(len(problem.variables), 'variable')}, in order."
        )
    return dict(zip(problem.variables, values, strict=True))


def _is_nested(value: Any) -> bool:
    return _is_collection(value) and any(map(_is_collection, value))


def _is_collection(value: Any) -> bool:
    is_scalar = isinstance(value, str | bytes) or getattr(value, "ndim", None) == 0
    return isinstance(value, Iterable) and not is_scalar
