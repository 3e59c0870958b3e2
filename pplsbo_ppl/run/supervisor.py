"""A small process that runs one solve in one folder, and outlives whoever started it.

It takes the folder's lock, so a second supervisor waits for the first, and then finds the record
of how the solve ended. That record is written atomically, after the solver has exited: outputs
without one are never trusted.

Run as a script, with the job as JSON on standard input. It imports nothing from the package.
It works from inside the folder, which may thus be renamed, and then prints where it has gone.
"""

import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import psutil

STATE = ".pplsbo"  # in the trial's folder, with these files:
LOCK, STOP, SOLVER, RECORD = "lock", "stop", "solver.json", "exit.json"

# For Popen: out of reach of the terminal's signals, or on Windows of its console's closing.
DETACHED: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    DETACHED = {"creationflags": subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP}

_MOST_FILES = 200  # in a linked folder
_POLL = 0.1  # seconds between looks at the clock and the stop file
_GRACE = 3.0  # seconds between asking processes to end and killing them
_ROOM = 65_536  # bytes that must be writable after a solve, or else the disk counts as full
_OUTSIDE_SIGNALS = (1, 2, 9, 15)  # hang-up, interrupt, kill and terminate


def read_json(path: Path) -> dict[str, Any] | None:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


def _write_draft(path: Path, data: bytes) -> Path:
    """Write beside `path`, over any earlier draft, whose room on the disk is thus kept."""
    draft = path.with_suffix(".draft")
    with draft.open("r+b" if draft.exists() else "wb") as file:
        file.write(data)
        file.truncate()
        os.fsync(file.fileno())
    return draft


def _write_json(path: Path, data: dict[str, Any]) -> None:
    _write_draft(path, json.dumps(data).encode()).replace(path)


def is_full(state: Path) -> bool:
    """Tell whether the disk is full by writing to it, since free space does not show a quota."""
    try:
        _write_draft(state / "probe", os.urandom(_ROOM))
    except OSError:
        return True
    finally:
        (state / "probe.draft").unlink(missing_ok=True)
    return False


def _try_lock(file: IO[bytes]) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def is_supervised(folder: Path) -> bool:
    """Tell whether a solve is under way in `folder`, on any machine."""
    with suppress(OSError), (folder / STATE / LOCK).open("r+b") as lock:
        return not _try_lock(lock)
    return False


def _adopt_orphans() -> None:
    """On Linux, keep even the solver's daemons among this process's descendants."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(36, 1, 0, 0, 0)  # PR_SET_CHILD_SUBREAPER


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _end_tree(root: psutil.Process, group: int) -> None:
    """End the descendants of `root` and the process group, politely at first."""
    tree: set[psutil.Process] = set()
    for forced in (False, True, True):  # twice, for what was started in the meantime
        with suppress(psutil.Error):
            tree.update(root.children(recursive=True))
        if root.pid != os.getpid():
            tree.add(root)
        for process in tree:
            with suppress(psutil.Error):
                if forced:
                    process.kill()
                else:
                    process.terminate()
        if forced and sys.platform != "win32":
            with suppress(OSError):
                os.killpg(group, signal.SIGKILL)
        deadline = time.monotonic() + _GRACE
        while any(map(_is_running, tree)) and time.monotonic() < deadline:
            time.sleep(_POLL / 5)


def _identity(folder: Path) -> list[int] | None:
    """Return what a folder keeps when it is renamed, and a copy of it lacks."""
    with suppress(OSError):
        status = folder.stat()
        return [status.st_dev, status.st_ino]
    return None


def _end_stray(folder: Path) -> None:
    """End a solver whose supervisor was killed, since nobody can learn how it exits.

    A copy of a folder names the original's solver, which is none of its business.
    """
    if solver := read_json(folder / STATE / SOLVER):
        with suppress(psutil.Error):
            process = psutil.Process(solver["pid"])
            if process.create_time() == solver["started"]:
                here = _identity(folder)
                if solver.get("folder") == here or _identity(Path(process.cwd())) == here:
                    _end_tree(process, process.pid)


class _Forwarding:
    """The solver has its folder's full path. After a rename, a link keeps that path valid."""

    def __init__(self, given: Path) -> None:
        self._given = given
        self._parents = {parent: _identity(parent) for parent in given.parents}
        self.was_needed = False

    def is_moved(self) -> bool:
        return self._given.is_symlink() or _identity(self._given) != _identity(Path())

    def keep_up(self) -> None:
        if _identity(self._given) != _identity(Path()):
            with suppress(OSError):
                present = Path.cwd()  # raises if the folder was deleted
                self.remove()
                self.was_needed = True
                self._given.parent.mkdir(parents=True, exist_ok=True)
                self._given.symlink_to(present, target_is_directory=True)

    def remove(self) -> None:
        """Take away the link, and the folders that were made for such links if they are empty."""
        if self.was_needed and self._given.is_symlink():
            with suppress(OSError):
                self._given.unlink()
                for parent, original in self._parents.items():
                    if _identity(parent) == original:
                        break
                    parent.rmdir()


def _is_final(record: dict[str, Any] | None, job: dict[str, Any]) -> bool:
    """Tell whether an earlier solve of this design stands, or was cut short from outside."""
    if record is None or record["design"] != job["design"]:
        return False
    if record["ending"] != "exit":
        return record["ending"] == "timeout"
    killed = [code for number in _OUTSIDE_SIGNALS for code in (-number, 128 + number)]
    return record["code"] not in [*killed, *job["retry_codes"]]


def _set_aside(folder: Path) -> None:
    """Move what an earlier attempt left into a folder of its own."""
    left = [p for p in folder.iterdir() if p.name != STATE and not p.match("attempt-[0-9]*")]
    if left:
        aside = next(p for n in itertools.count(1) if not (p := folder / f"attempt-{n}").exists())
        aside.mkdir()
        for path in left:
            path.rename(aside / path.name)


def _link(source: Path, link: Path) -> None:
    try:
        link.symlink_to(source, target_is_directory=source.is_dir())
    except OSError:  # Windows keeps symbolic links for privileged users, and some disks have none
        if source.is_dir():
            shutil.copytree(source, link, copy_function=_share)
        else:
            _share(source, link)


def _share(source: str | Path, link: str | Path) -> None:
    try:
        os.link(source, link)
    except OSError:
        shutil.copy2(source, link)


def _solve(folder: Path, job: dict[str, Any], forwarding: _Forwarding) -> dict[str, Any]:
    for name, digits in job["files"].items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(bytes.fromhex(digits))
    for source in map(Path, job["links"]):
        _link(source, folder / source.name)
    with (folder / "stdout.log").open("wb") as out, (folder / "stderr.log").open("wb") as err:
        try:
            solver = subprocess.Popen(
                job["arguments"],
                env={**os.environ, "PWD": job["folder"]},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                **DETACHED,
            )
        except OSError as error:
            return {"ending": "unstarted", "error": error.strerror}
    deadline = time.monotonic() + (job["timeout"] or float("inf"))
    try:
        with suppress(psutil.Error):
            started = psutil.Process(solver.pid).create_time()
            mark = {"pid": solver.pid, "started": started, "folder": _identity(folder)}
            _write_json(folder / STATE / SOLVER, mark)
        while True:
            forwarding.keep_up()
            with suppress(subprocess.TimeoutExpired):
                return {"ending": "exit", "code": solver.wait(_POLL)}
            if (folder / STATE / STOP).exists():
                return {"ending": "stopped"}
            if time.monotonic() > deadline:
                return {"ending": "timeout", "seconds": job["timeout"]}
    finally:
        if solver.returncode != 0:
            _end_tree(psutil.Process(), solver.pid)
        forwarding.remove()


def _flush(path: Path) -> None:
    """Put the outputs on the disk ahead of the record that vouches for them."""
    with suppress(OSError), path.open("rb") as file:
        os.fsync(file.fileno())


def contents(path: Path) -> list[Path]:
    """Return a file itself, or a folder's files; none for a folder with too many to look over."""
    if not path.is_dir():
        return [path]
    files: list[Path] = []
    for count, (parent, folders, names) in enumerate(os.walk(path)):
        folders[:] = [name for name in folders if not name.startswith((".", "__pycache__"))]
        files += [Path(parent, name) for name in names if not name.startswith(".")]
        if count + len(files) > _MOST_FILES or "study.sqlite" in names:
            return []
    return sorted(files)


def _stamp(path: str) -> list[tuple[int, int]] | None:
    with suppress(OSError):
        return [
            (status.st_size, status.st_mtime_ns) for status in map(os.stat, contents(Path(path)))
        ]
    return None


def supervise(job: dict[str, Any]) -> None:
    os.chdir(job["folder"])
    forwarding, folder = _Forwarding(Path(job["folder"])), Path()
    state = folder / STATE
    with (state / LOCK).open("ab") as lock:
        while not _try_lock(lock):
            time.sleep(_POLL)
        if not _is_final(read_json(state / RECORD), job):
            _solve_anew(folder, job, forwarding)
    if forwarding.is_moved():
        with suppress(OSError):  # whoever asked may be gone
            os.write(sys.stdout.fileno(), b"\0" + os.fsencode(Path.cwd()))


def _solve_anew(folder: Path, job: dict[str, Any], forwarding: _Forwarding) -> None:
    state = folder / STATE
    (state / RECORD).unlink(missing_ok=True)
    _end_stray(folder)
    record: dict[str, Any] = {"ending": "stopped"}
    about = {"design": job["design"], "given": job["given"]}
    if not (state / STOP).exists():
        _set_aside(folder)
        # The solver may fill the disk, so the record takes its room first.
        _write_draft(state / RECORD, b" " * (len(json.dumps(about)) + 1000))
        stamps = [_stamp(path) for _, _, path in job["data"]]
        record = _solve(folder, job, forwarding)
        for (kind, name, path), stamp in zip(job["data"], stamps, strict=True):
            if _stamp(path) != stamp:  # a file that the solver writes is not its input
                job["given"][kind][name] = None
        for name in job["outputs"]:
            _flush(folder / name)
        record |= {"full": is_full(state), "moved": forwarding.was_needed or forwarding.is_moved()}
    _write_json(state / RECORD, record | about)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    _adopt_orphans()
    try:
        supervise(json.load(sys.stdin))
    except OSError as error:
        sys.exit(str(error))
