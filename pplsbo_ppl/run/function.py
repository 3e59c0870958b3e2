"""A study file's `function = "model.py:evaluate"`, run as a command.

A process for each trial gives a function all that a solver has: a time-out, logs, a crash that
harms nothing else, and a result that is collected after the run was killed.
"""

import importlib
import importlib.util
import json
import os
import sys
import traceback
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.run.command import RETRY_CODE, Command
from pplsbo_ppl.run.outcome import Retry
from pplsbo_ppl.run.solve import MISMATCH_CODE
from pplsbo_ppl.run.sources import module_files

_CALL = (
    f"import sys; sys.path.append(sys.argv[1]); from {__name__} import call; call(*sys.argv[2:])"
)


class Function(Command):
    """`source:name`, where the source is a Python file under `study`, or an installed module."""

    def __init__(self, function: object, *, study: Path, **options: Any) -> None:
        source, _, name = str(function).rpartition(":")
        if not isinstance(function, str) or not source or not name.isidentifier():
            raise ValueError(f'function must look like "model.py:evaluate", not {function!r}.')
        source = source.removeprefix("{study}/").removeprefix("{study}" + os.sep)
        if source.endswith(".py") and not (study / source).is_file():
            others = sorted(path.name for path in study.glob("*.py"))
            hint = suggest(source, others) if others else ""
            raise ValueError(f"function names {study / source}, which is not a file. {hint}")
        self._function, self._named = function, [source, name]
        home = str(Path(__file__).parents[2])  # for when the package is not installed
        words = ["python", "-P", "-u", "-c", _CALL, home, "{study}", source, name]
        super().__init__([*words, "{input}", "{output}"], study=study, **options)

    def _words(self) -> Sequence[str]:
        return self._named

    def _sources(self) -> Sequence[Path]:
        source = self._named[0]
        if source.endswith(".py"):
            return [self._study / source]
        return module_files(self._study, source)

    def _advice(self, written: Collection[str]) -> str:
        return ""

    def __repr__(self) -> str:
        return f"Function({self._function!r})"


def _refuse(message: str) -> NoReturn:
    print(" ".join(message.split()), file=sys.stderr)
    sys.exit(MISMATCH_CODE)


def _load(study: Path, source: str, name: str) -> Callable[[dict[str, Any]], Any]:
    path = study / source
    sys.path.insert(0, str(path.parent))
    try:
        if spec := source.endswith(".py") and importlib.util.spec_from_file_location(
            path.stem, path
        ):
            module = importlib.util.module_from_spec(spec)
            sys.modules.setdefault(path.stem, module)
            assert spec.loader is not None
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(source)
    except Retry:
        raise
    except (Exception, SystemExit) as error:
        traceback.print_exc()
        _refuse(f"importing {source} raised {type(error).__name__}: {error}")
    functions = [key for key, value in vars(module).items() if callable(value)]
    if not callable(getattr(module, name, None)):
        _refuse(f"{source} has no function {name!r}. {suggest(name, functions)}")
    return getattr(module, name)


def _plain(value: Any) -> Any:
    """Return NumPy's, pandas' and JAX's values, and the like, as JSON can hold them."""
    from pplsbo_ppl.problem.checks import is_missing  # a plain dict needs no NumPy
    from pplsbo_ppl.problem.labels import labelled

    if is_missing(value):
        return None
    if (values := labelled(value)) is not None:
        return values
    if hasattr(value, "tolist"):
        return value.tolist()
    return float(value) if hasattr(value, "__float__") else str(value)


def call(study: str, source: str, name: str, input_file: str, output_file: str) -> None:
    """Call the function, as a trial's process."""
    sys.argv[:] = [source]  # a model may parse its arguments when it is imported
    try:
        outputs = _load(Path(study), source, name)(json.loads(Path(input_file).read_bytes()))
    except Retry as retry:
        print(retry, file=sys.stderr)
        sys.exit(RETRY_CODE)
    named = outputs if isinstance(outputs, Mapping) else _plain(outputs)
    if named is None:
        sys.exit(f"{name} returned {outputs}")
    if not isinstance(named, Mapping):
        _refuse(f"{name} must return a dict of outputs by name, but returned {outputs!r:.200}")
    Path(output_file).write_text(json.dumps(dict(named), default=_plain))
