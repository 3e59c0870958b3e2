"""The option `init`: the designs that a study tries before its method takes over."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.initial import LatinHypercube, PlackettBurman, Sobol, Start
from pplsbo_ppl.problem.labels import by_name, labelled, matches
from pplsbo_ppl.problem.limits import MAX_TRIALS, check_limit
from pplsbo_ppl.problem.region import Region

_KINDS = {"pbd": PlackettBurman, "lhs": LatinHypercube, "sobol": Sobol}

Params = dict[str, Any]


def read_init(init: Any, problem: Formulation) -> Start | list[Params] | None:
    """Return a generator, or the user's own designs; None stands for "auto".

    A table such as {"name": "lhs", "size": 30} stands for a generator, as in a study file.
    """
    if isinstance(init, str | PlackettBurman | LatinHypercube | Sobol):
        return read_generator(init)
    if isinstance(init, Mapping) and "name" in init and set(init) != set(problem.declared.given):
        return _generator(dict(init))
    if hasattr(init, "columns"):  # a DataFrame, which may hold outputs too
        own = [name for name in init.columns if name in problem.variables | problem.declared.given]
        init = init[own].to_dict("records")
    if _is_one_design(init, problem):
        init = [init]
    elif hasattr(init, "tolist") and not getattr(getattr(init, "dtype", None), "names", None):
        init = init.tolist()
    if not isinstance(init, Iterable):
        raise TypeError(f"init must be 'auto', 'pbd', 'lhs', 'sobol' or designs, not {init!r:.80}.")
    rows = [init] if isinstance(init, Mapping) else list(init)
    if rows and all(map(_is_cell, rows)):
        rows = [[cell] for cell in rows] if len(problem.variables) == 1 else [rows]
    if not rows:
        raise ValueError("init holds no design. Give at least one, or 'auto'.")
    check_limit(len(rows), MAX_TRIALS, "designs in init")
    return [_design(row, number, problem) for number, row in enumerate(rows)]


def read_generator(init: Any) -> Start | None:
    """Read `init` where it may not be the user's own designs."""
    if isinstance(init, PlackettBurman | LatinHypercube | Sobol):
        return init
    if not isinstance(init, str):
        raise TypeError(f"init must be 'auto', 'pbd', 'lhs' or 'sobol' here, not {init!r:.80}.")
    return None if init == "auto" else _generator({"name": init})


def init_data(start: Any) -> Any:
    """Return plain data that `read_init` reads back."""
    names = {kind: name for name, kind in _KINDS.items()}
    if type(start) not in names:
        return start or "auto"
    return {"name": names[type(start)], **asdict(start)}


def check_own(designs: Sequence[Params], problem: Formulation, tried: Iterable[Params]) -> None:
    """Refuse designs of the user's that could not be sent out, unless they already have been."""
    seen = {frozenset((name, params.get(name)) for name in problem.variables) for params in tried}
    for number, params in enumerate(designs):
        if frozenset(params.items()) not in seen and (objection := problem.objection(params)):
            raise ValueError(
                f"init, design {number}: {objection}. Initial designs are in the variables' own "
                "units, and must keep to the bounds and the known constraints."
            )


def region_of(problem: Formulation, start: Start | list[Params] | None) -> Region:
    """Return the region, with the user's own designs as hints to where a small one lies."""
    if isinstance(start, list) and problem.region.constrained:
        return Region(problem.variables, problem.region.known, hints=start)
    return problem.region


def moved_inside(point: np.ndarray, inside: np.ndarray, region: Region) -> np.ndarray:
    """Return candidates, best first, for a planned point, given an allowed design `inside`.

    The nearest allowed designs crowd into the corners of a small region, so a point that had far
    to go is also drawn towards `inside`.
    """
    point = region.snap(point[None])
    if region.allows(point)[0]:
        return point
    nearest = region.repair(point)
    pull = min(0.5, np.sqrt(np.mean((nearest - point) ** 2)))
    drawn = region.snap(nearest + pull * (inside - nearest))
    return np.vstack([drawn[region.allows(drawn)], nearest, inside])


def _generator(table: dict[str, Any]) -> Start:
    name = table.pop("name")
    if not isinstance(name, str) or name not in _KINDS:
        raise ValueError(f"Unknown init {name!r:.80}. {suggest(name, ['auto', *_KINDS])}")
    known = [field.name for field in fields(_KINDS[name])]
    for key in table:
        if key not in known:
            raise ValueError(f"The init {name!r} has no setting {key!r}. {suggest(key, known)}")
    return _KINDS[name](**table)


def _is_one_design(init: Any, problem: Formulation) -> bool:
    """Tell whether it is a row with labels. With one variable, a Series may be a column."""
    if len(problem.variables) == 1 and hasattr(init, "keys"):
        labels = [label for label in init.keys() if isinstance(label, str)]  # noqa: SIM118
        return not isinstance(init, Mapping) and bool(matches(labels, problem.variables))
    values = labelled(init)
    return values is not None and any(
        _is_cell(value) or (name in problem.declared.vectors and np.ndim(value) == 1)
        for name, value in values.items()
    )


def _is_cell(value: Any) -> bool:
    return np.isscalar(value) and not isinstance(value, np.void)  # NumPy's records are scalars


def _design(row: Any, number: int, problem: Formulation) -> Params:
    try:
        return problem.coerce(by_name(row, problem.variables, problem.region.fixed))
    except (TypeError, ValueError) as error:
        raise type(error)(f"init, design {number}: {error}") from None
