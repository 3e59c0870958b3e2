"""How one simulation, or a whole run, can end."""

import errno
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

# As Linux and Windows put it in English, since a solver may run on another system than this one.
_FULL_DISK = ("No space left on device", "Disk quota exceeded", "not enough space on the disk")


class Retry(Exception):
    """Raise this in a simulator when the failure is not the design's fault: no licence free, say.

    The same design is run again after `wait` seconds, and the search learns nothing from it.
    Without `wait`, the pause starts at one second and doubles up to ten minutes.
    """

    def __init__(self, reason: str = "", wait: float | None = None) -> None:
        if wait is not None and not 0 <= wait < float("inf"):
            raise ValueError(f"wait must be a number of seconds, zero or more, not {wait!r}.")
        super().__init__(reason)
        self.wait = wait


class Failure(Exception):
    """The design made the simulator fail. The message is the trial's error, as it stands."""


class PartlyRead(Failure):
    """Some rules found their outputs and another did not, so that rule may be at fault."""


class Outage(Exception):
    """Nothing can be simulated for now. The run stops, and the trial stays pending."""


class Mismatch(ValueError):
    """The simulator cannot serve this problem, whatever the design, so the run must stop.

    `outputs` is whatever it did return, by name, and is kept with the trial.
    """

    def __init__(self, message: str, outputs: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.outputs = outputs


def tells_of_full_disk(reason: str) -> bool:
    """Tell whether a failure's reason quotes the system on a disk or a quota that has run out."""
    local = (os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT))
    known = [words for words in local if not words.startswith("Unknown error")]  # on Windows
    return any(words in reason for words in (*known, *_FULL_DISK))


Reason = Literal[
    "budget", "target", "patience", "headroom", "exhausted", "failures", "unavailable", "ambiguous"
]


@dataclass(frozen=True)
class Stop:
    """Why a run ended, as a word and as a sentence."""

    reason: Reason
    message: str

    @property
    def is_error(self) -> bool:
        return self.reason in ("failures", "unavailable", "ambiguous")

    def __str__(self) -> str:
        return self.message
