"""The lines of a study file's `[variables]` and `[observed]`."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pplsbo_ppl.api.posteriors import Posteriors
from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.cases import CaseList, Cases
from pplsbo_ppl.problem.checks import is_number
from pplsbo_ppl.problem.fidelity import Fidelity
from pplsbo_ppl.problem.measured import Measured
from pplsbo_ppl.problem.uncertain import Uncertain
from pplsbo_ppl.problem.variables import Categorical, Discrete, Integer, Real, Variable
from pplsbo_ppl.tables.options import Reading

_KINDS = {  # of variable, with the keys that go with each
    "range": ["log", "step", "size", "scatter"],
    "integer": ["log", "size"],
    "values": ["log", "size"],
    "choices": ["size"],
    "fidelity": [],
    "cases": [],
    "uncertain": ["size"],
    "posterior": ["parameter"],
}
_PAST = ["existing", "formerly"]
_READING = ["decimal", "sheet", "encoding"]
_OF_A_TABLE = ["table", "column", *_READING]


def read_variable(name: str, given: Any, posteriors: Posteriors) -> Variable:
    if is_number(given):
        return Real(given, given)
    table = given if isinstance(given, dict) else {"range": given}
    kind = _kind_of(table)
    value, size = table[kind], table.get("size")
    past = {key: table.get(key) for key in _PAST}
    if kind == "fidelity":
        return Fidelity(value, **past)
    if kind == "cases":
        return Cases(value, **past)
    if kind == "uncertain":
        return Uncertain(value, size=size, **past)
    if kind == "posterior":
        parameters, parameter = posteriors.variables(value), table.get("parameter", name)
        if not isinstance(parameter, str) or parameter not in parameters:
            raise ValueError(
                f"That calibration has no parameter {parameter!r:.80}. "
                f'{suggest(parameter, parameters)} To rename one, add parameter = "its name".'
            )
        return Uncertain.from_data(parameters[parameter].to_data(), **past)
    if kind == "values":
        return Discrete(value, log=table.get("log"), size=size, **past)
    if kind == "choices":
        return Categorical(value, size=size, **past)
    if not _is_pair(value, may_be_lists=isinstance(given, dict)):
        raise ValueError(
            f"{value!r:.80} is not a pair of bounds, [low, high]. Write a catalogue of numbers as "
            "{ values = [...] }, named options as { choices = [...] }, and a vector as "
            "{ range = [low, high], size = 12 }, where either bound may be a list."
        )
    low, high, log = value[0], value[1], table.get("log", False)
    if kind == "integer":
        return Integer(low, high, log, size=size, **past)
    step, scatter = table.get("step"), table.get("scatter")
    return Real(low, high, log, step=step, scatter=scatter, size=size, **past)


def _is_pair(bounds: Any, may_be_lists: bool) -> bool:
    if not isinstance(bounds, list) or len(bounds) != 2:
        return False
    return all(is_number(bound) or (may_be_lists and isinstance(bound, list)) for bound in bounds)


def _kind_of(table: Mapping[str, Any]) -> str:
    options = dict.fromkeys(key for keys in _KINDS.values() for key in keys)
    known = [*_KINDS, *options, *_PAST]
    for key in table:
        if key in known:
            continue
        hint = suggest(key, known)
        if key[:1].isupper() and isinstance(table[key], list) and len(table) == 1:
            hint = f"For a distribution, write {{ uncertain = {{ {key:.80} = [...] }} }}."
        elif table.keys().isdisjoint(known):
            hint += ' A name with a dot needs "quotes".'
        raise ValueError(f"Unknown key {key!r:.200}. {hint}")
    kinds = [kind for kind in _KINDS if kind in table]
    if len(kinds) != 1:
        raise ValueError(f"It needs exactly one of {', '.join(_KINDS)}.")
    [kind] = kinds
    for key in table:
        if key in options and key not in _KINDS[kind]:
            if not _KINDS[kind]:
                raise ValueError(f"{key} does not go with {kind}.")
            kinds = [other for other, keys in _KINDS.items() if key in keys]
            raise ValueError(f"{key} goes only with {_either(kinds)}.")
    return kind


def _either(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} or {last}" if others else last


def read_measured(name: str, given: Any, cases: CaseList, home: Path) -> Measured:
    """Return the data of the output `name`. A table's path starts from `home`."""
    known = ["values", "sd", *_OF_A_TABLE]
    if isinstance(given, dict):
        for key in given:
            if key not in known:
                raise ValueError(f"Unknown key {key!r:.200}. {suggest(key, known)}")
    if not isinstance(given, dict) or ("values" in given) == ("table" in given):
        raise ValueError(
            'Write it as { values = [1.2, 3.4], sd = 0.1 } or { table = "test.csv", sd = 0.1 }.'
        )
    if "sd" not in given:
        raise ValueError(
            "It needs sd, the standard deviation of the noise: a number, a list, a share such as "
            '"4%", or a prior such as { HalfNormal = [10] } if it is not known.'
        )
    sd = given["sd"]
    is_column = isinstance(sd, dict) and list(sd) == ["column"]
    if "values" in given:
        for key in _OF_A_TABLE:
            if key in given or (key == "column" and is_column):
                raise ValueError(f"{key} goes only with table.")
        return Measured(given["values"], sd)
    reading = Reading(**{key: given.get(key) for key in _READING})
    values = _column(given["table"], given.get("column", name), reading, cases, home)
    if is_column:
        sd = _column(given["table"], sd["column"], reading, cases, home)
    return Measured(values, sd)


def _column(path: Any, column: Any, reading: Reading, cases: CaseList, home: Path) -> Any:
    """Return a column's values. The path, the column or both may be given for each case."""
    from pplsbo_ppl.tables.measurements import read_measurements  # few files need its libraries

    if by_case := [each for each in (path, column) if isinstance(each, dict)]:
        if by_case[0].keys() != by_case[-1].keys():
            raise ValueError("table and column must list the same cases.")
        return {
            case: _column(_own(path, case), _own(column, case), reading, CaseList(), home)
            for case in by_case[0]
        }
    for key, text in ("table", path), ("column", column):
        if not isinstance(text, str):
            raise TypeError(f"{key} must be a name, or one for each case, not {text!r:.80}.")
    file = home / Path(path.replace("{study}", ".")).expanduser()
    try:
        if file.exists() and not file.is_file():  # a pipe would hold up every command
            raise ValueError(f"table names {file}, which is not a file.")
        values, notes = read_measurements(file, column, reading, cases)
    except OSError as error:
        raise ValueError(str(error)) from None
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return values


def _own(given: Any, case: str) -> Any:
    return given[case] if isinstance(given, dict) else given
