"""A study file's `[simulator]` section."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pplsbo_ppl.run.command import Command
from pplsbo_ppl.run.function import Function

_FUNCTION_KEYS = ["function", "timeout", "templates", "links", "retries"]
SIMULATOR_KEYS = [
    "command",
    *_FUNCTION_KEYS,
    "output",
    "outputs",
    "format",
    "responses",
    "conventions",
    "retry_codes",
]


def check_simulator(table: Mapping[str, Any]) -> None:
    """All that can be told where the solver's files are absent."""
    if "function" in table:
        for key in table:
            if key not in _FUNCTION_KEYS:
                raise ValueError(f"simulator.{key} cannot be given with simulator.function.")


def load_simulator(table: Mapping[str, Any], folder: Path) -> Command:
    if "function" in table:
        return Function(**table, study=folder)
    if "command" in table:
        return Command(**table, study=folder)
    raise ValueError(
        'It needs a line such as command = ["solver", "{input}", "{output}"] or function = '
        '"model.py:evaluate". To run simulations by hand, use ask and tell.'
    )
