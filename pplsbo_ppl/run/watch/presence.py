"""Which runs are alive. Each keeps a small file in the study's folder, and removes it at its end.

A killed run leaves its file. On this machine its process can be looked for; on another, only the
file's age tells.
"""

import json
import socket
import time
import uuid
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pplsbo_ppl.run.progress import say
from pplsbo_ppl.run.supervisor import read_json
from pplsbo_ppl.store.holder import is_alive

HEARTBEAT = 15.0  # seconds between a run's signs of life
SILENCE = 180.0  # seconds without one, after which a run that cannot be looked for counts as dead
_LOOK_AGAIN = 0.5  # seconds
_PREFIX = ".run-"


@dataclass(frozen=True)
class Run:
    mark: dict[str, Any]  # as on the trials that it holds
    budget: int
    workers: int
    started: float  # Unix time
    seen: float
    proposing: float = 0.0  # seconds that a proposal has lately taken

    def is_alive(self, folder: Path) -> bool:
        if self.mark["host"] == socket.gethostname():
            return is_alive(self.mark, folder)
        return time.time() - self.seen < SILENCE


def announce(folder: Path, run: Run) -> None:
    replace_file(_path(folder, run), json.dumps(asdict(run)))


def withdraw(folder: Path, run: Run) -> None:
    with suppress(OSError):
        _path(folder, run).unlink()


def announced(folder: Path) -> list[Run]:
    """Return the runs that have not withdrawn, dead or alive, from the earliest."""
    runs = []
    for path in folder.glob(f"{_PREFIX}*.json"):
        with suppress(TypeError):  # a power cut may have emptied it
            runs.append(Run(**(read_json(path) or {})))
    return sorted(runs, key=lambda run: run.started)


def require_one_machine(folder: Path) -> None:
    """Raise if a run on another machine has the study: each would take the other's trials.

    That run may also be a job that was killed and moved here, so this waits until that is clear.
    """
    if not (first := _elsewhere(folder)):
        return
    run = next(iter(first.values()))
    say(
        f"A run on {run.mark['host']} has had this study. Waiting up to {SILENCE:g} s to see if it "
        f"is still alive. If you know that it has ended, delete {_path(folder, run)}."
    )
    deadline = time.monotonic() + SILENCE
    while (runs := _elsewhere(folder)) and time.monotonic() < deadline:
        for name, run in runs.items():
            if run != first.get(name):
                raise ValueError(
                    f"A run on {run.mark['host']} is using {folder}, and two machines would take "
                    "each other's trials for abandoned. Stop that run first. To use several "
                    "machines, give one run a Dask cluster or `pplsbo sbatch`."
                )
        time.sleep(_LOOK_AGAIN)


def _elsewhere(folder: Path) -> dict[str, Run]:
    """Return the runs on other machines that have not fallen silent, by their ids."""
    others = (run for run in announced(folder) if run.mark["host"] != socket.gethostname())
    return {run.mark["run"]: run for run in others if run.is_alive(folder)}


def replace_file(path: Path, text: str) -> None:
    """Write a file atomically. A reader sees the old text or the new, whole."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _path(folder: Path, run: Run) -> Path:
    return folder / f"{_PREFIX}{run.mark['run']}.json"
