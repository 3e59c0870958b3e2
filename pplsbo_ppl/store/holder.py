"""Who is evaluating a pending trial, and whether they still are."""

import os
import socket
import uuid
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import psutil

from pplsbo_ppl.store.place import identity
from pplsbo_ppl.store.schema import Record

RELEASED: dict[str, Any] = {}  # the mark of a trial that a run has left for the next one

_HOLDERS: "weakref.WeakValueDictionary[str, Holder]" = weakref.WeakValueDictionary()


class Holder:
    """One run in this process. `mark` is stored with each trial that it holds."""

    def __init__(self, folder: Path | None = None) -> None:
        self.held: set[int] = set()
        self.mark: dict[str, Any] = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "started": _start_times(psutil.Process()),
            "run": uuid.uuid4().hex,
            "folder": [str(folder), identity(folder)] if folder else None,
        }
        _HOLDERS[self.mark["run"]] = self


def is_held(mark: Mapping[str, Any], trial: int, folder: Path | None = None) -> bool:
    if not is_alive(mark, folder):
        return False
    holder = _HOLDERS.get(mark["run"])
    return mark["pid"] != os.getpid() or (holder is not None and trial in holder.held)


def is_running(records: Iterable[Record], folder: Path | None) -> bool:
    """Return whether a live run holds one of these trials."""
    holders = (record.holder for record in records if record.state == "pending" and record.holder)
    return any(is_alive(holder, folder) for holder in holders)


def is_alive(mark: Mapping[str, Any], folder: Path | None = None) -> bool:
    """Tell whether the run that left `mark` goes on.

    One on another machine is taken for dead, since no run starts while one is alive there.
    """
    if mark.get("host") != socket.gethostname():
        return False
    if folder and mark.get("folder"):
        name, original = mark["folder"]
        if name != str(folder) and original != identity(folder):
            return False  # this is a copy, and that run stores its results in the original
    if mark["pid"] == os.getpid():
        return mark["run"] in _HOLDERS
    try:
        process = psutil.Process(mark["pid"])
        times = zip(_start_times(process), mark["started"], strict=True)
        same = any(abs(now - then) < 1.5 for now, then in times)  # process ids are reused
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _start_times(process: psutil.Process) -> list[float]:
    """Return when it started, by the clock and since boot. Setting the clock moves only one."""
    return [process.create_time(), process.create_time() - psutil.boot_time()]
