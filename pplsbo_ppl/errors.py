"""Wording that every folder's errors share."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class Unavailable(ValueError):
    """A diagnostic cannot be had from these rows. The message says why."""


class Needless(Unavailable):
    """A diagnostic has nothing to say of this study, so it is not missed."""


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or lists them when none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word)[:200].lower(), by_lower_case, n=1)
    if near:
        return f"Did you mean {by_lower_case[near[0]]!r}?"
    listed = ", ".join(repr(choice) for choice in list(by_lower_case.values())[:20])
    return f"Choose from {listed}{', …' if len(by_lower_case) > 20 else '.'}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {module}, which the extra '{extra}' brings. In a clone of pplsbo-ppl, "
            f'run: pip install ".[{extra}]"',
            name=error.name,
        ) from error
