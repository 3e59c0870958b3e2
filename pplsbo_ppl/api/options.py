"""Checks of the options that `Study` and `minimize` share."""

import inspect
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.search.settings import Settings


def refuse_unknown(unknown: Mapping[str, Any], *owners: Callable[..., Any]) -> None:
    """Refuse keyword arguments, offering the nearest that one of `owners` takes."""
    for name in unknown:
        parameters = [p for owner in owners for p in inspect.signature(owner).parameters.values()]
        known = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]
        raise TypeError(f"{owners[0].__name__} has no option {name!r}. {suggest(name, known)}")


def check_objectives(problem: Formulation, settings: Settings | None = None, **stops: Any) -> None:
    """Refuse what has a meaning for one objective only."""
    if (count := len(problem.objectives)) == 1:
        return
    if settings and settings.follows_the_paper:
        raise ValueError(
            f"The paper's method {settings.method_name!r} takes one objective, and the problem has "
            f"{count}. Use the default method, 'ppls+', or turn all but one into constraints."
        )
    if given := [name for name, stop in stops.items() if stop is not None]:
        raise ValueError(
            f"{given[0]} is for one objective, and the problem has {count}. Use patience to stop "
            "once the front no longer improves, and constraints to say which part of it matters."
        )


def check_contexts(problem: Formulation, settings: Settings) -> None:
    """Refuse the settings that cannot work with cases, uncertain inputs or data."""
    if problem.uncertainty and not problem.designed.region.dim:
        raise ValueError(
            "Every design variable is fixed, so there is nothing to choose. Give one a range."
        )
    if problem.observed and settings.surrogate:
        raise ValueError(
            "A calibration uses the default surrogate; leave out surrogate=. For a model of your "
            "own, build on study.emulator()."
        )
    if settings.follows_the_paper and (problem.has_contexts or problem.observed):
        what = "cases" if problem.cases else "uncertain inputs"
        raise ValueError(
            f"The paper's method {settings.method_name!r} cannot take "
            f"{'observed data' if problem.observed else what}. Use the default method, 'ppls+'."
        )


def read_stale(stale: object, name: str = "stale") -> str | None:
    """Return what is to become of results that may no longer hold; None asks the user."""
    if stale is None or (isinstance(stale, str) and stale in ("keep", "exclude")):
        return stale
    raise ValueError(f'{name} must be "keep" or "exclude", not {stale!r:.80}.')


def read_folder(path: str | os.PathLike[str]) -> Path:
    """Return the path as an absolute one, since a simulator may change the working directory."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a folder, not {path!r:.80}.")
    if not os.fspath(path):
        raise ValueError("path is empty. Name a folder, or give None to keep the study in memory.")
    return Path(path).expanduser().absolute()
