"""Where a study and its trials are on the disk, even after the study's folder is renamed."""

import os
import sys
from contextlib import suppress
from pathlib import Path

TRIALS = "trials"  # within a study's folder, the one that holds a folder for each trial


def trial_folder(root: Path, trial: int) -> Path:
    return root / f"{trial:04d}"


def identity(folder: Path | int) -> list[int] | None:
    """Return what a folder keeps when it is renamed, and a copy of it lacks.

    None if it is absent.
    """
    try:
        status = os.stat(folder)  # noqa: PTH116  (it may be a descriptor)
    except OSError:
        return None
    return [status.st_dev, status.st_ino]


class Follower:
    """Finds a folder after it was renamed, on Linux and macOS. It must be closed."""

    def __init__(self, folder: Path) -> None:
        self._descriptor: int | None = None
        with suppress(OSError):  # Windows cannot open a folder
            self._descriptor = os.open(folder, os.O_RDONLY)

    def locate(self, last_seen: Path) -> Path:
        """Return where the folder is now; `last_seen` if it is still there, or is nowhere."""
        if self._descriptor is None or identity(last_seen) == (own := identity(self._descriptor)):
            return last_seen
        with suppress(OSError):
            if identity(found := _path_of(self._descriptor)) == own:
                return found
        return last_seen

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _path_of(descriptor: int) -> Path:
    if sys.platform == "darwin":
        import fcntl

        name = fcntl.fcntl(descriptor, fcntl.F_GETPATH, bytes(1024))
        return Path(os.fsdecode(name.partition(b"\0")[0]))
    return Path(f"/proc/self/fd/{descriptor}").readlink()
