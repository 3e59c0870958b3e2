"""Checks of the options that `Study` and `minimize` share."""

import inspect
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pplsbo_ppl.errors import suggest


def refuse_unknown(unknown: Mapping[str, Any], *owners: Callable[..., Any]) -> None:
    """Refuse keyword arguments, offering the nearest that one of `owners` takes."""
    for name in unknown:
        parameters = [p for owner in owners for p in inspect.signature(owner).parameters.values()]
        known = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]
        raise TypeError(f"{owners[0].__name__} has no option {name!r}. {suggest(name, known)}")


def read_folder(path: str | os.PathLike[str]) -> Path:
    """Absolute, because a simulator may change the working directory."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a folder, not {path!r:.80}.")
    if not os.fspath(path):
        raise ValueError("path is empty. Name a folder, or give None to keep the study in memory.")
    return Path(path).expanduser().absolute()
