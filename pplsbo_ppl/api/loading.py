"""The user's code that a study file names: its `[simulator]` and its `surrogate`."""

import pkgutil
import runpy
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.run.command import Command
from pplsbo_ppl.run.function import Function
from pplsbo_ppl.surrogate.settings import Choice, absent_choice, by_output, read_choice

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
    """Check all that can be told where the solver's files are absent."""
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


def check_surrogate_names(names: Any, problem: Formulation) -> None:
    """Check all that can be told without running the user's code."""
    if names is None:
        return
    for name in names.values() if isinstance(names, Mapping) else [names]:
        source, _, model = str(name).rpartition(":")
        if not isinstance(name, str) or not source or not model.isidentifier():
            raise ValueError(
                f'It must look like "model.py:my_model", not {name!r:.80}. To choose the engine, '
                "name a pb.Surrogate in that file."
            )
    by_output(absent_choice(names), problem.outputs)


def load_surrogate(names: str | Mapping[str, str], folder: Path) -> Choice:
    """Load the named models. A source is a Python file under `folder`, or an installed module."""
    sources: dict[str, dict[str, Any]] = {}

    def load(name: str) -> Any:
        source, _, model = name.removeprefix("{study}/").rpartition(":")
        if source not in sources:
            sources[source] = _run(source, folder)
        if model not in sources[source]:
            raise ValueError(f"{source} has no model {model!r}. {suggest(model, sources[source])}")
        return sources[source][model]

    if isinstance(names, str):
        return read_choice(load(names))
    return read_choice({output: load(name) for output, name in names.items()})


def _run(source: str, folder: Path) -> dict[str, Any]:
    path = folder / source
    if source.endswith(".py") and not path.is_file():
        others = sorted(other.name for other in folder.glob("*.py"))
        raise ValueError(f"{path} is not a file. {suggest(source, others) if others else ''}")
    arguments = sys.argv[:]
    sys.argv[:] = [source]  # a model may parse its arguments when it is imported
    sys.path.insert(0, str(path.parent))  # for the files beside it
    try:
        if source.endswith(".py"):
            return runpy.run_path(str(path), run_name=path.stem)
        module = pkgutil.resolve_name(source)
        return {name: getattr(module, name) for name in dir(module)}
    except (Exception, SystemExit) as error:
        raise ValueError(f"Importing {source} raised {type(error).__name__}: {error}") from error
    finally:
        sys.argv[:] = arguments
        sys.path.remove(str(path.parent))
