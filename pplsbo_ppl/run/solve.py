"""One run of an external command in a folder, from the side of whoever wants its result."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pplsbo_ppl.run import supervisor
from pplsbo_ppl.run.dask import solver_environment
from pplsbo_ppl.run.digests import InputFile
from pplsbo_ppl.run.logs import telling_line
from pplsbo_ppl.run.outcome import Failure, Mismatch, Outage, Retry, tells_of_full_disk
from pplsbo_ppl.run.reader import Reader
from pplsbo_ppl.run.supervisor import RECORD, STATE, STOP
from pplsbo_ppl.tables.decoding import decode

MISMATCH_CODE = 78  # EX_CONFIG in sysexits.h: no design can be simulated


@dataclass(frozen=True)
class Solve:
    """Calling it runs the solve, or waits for or collects an earlier one of the same design.

    It can be sent to any worker that sees `folder`.
    """

    folder: Path
    design: Mapping[str, Any]
    arguments: tuple[str, ...]
    files: Mapping[str, bytes]
    links: tuple[str, ...]
    reader: Reader
    needed: tuple[str, ...]  # the outputs that the problem uses
    timeout: float | None
    retry_codes: tuple[int, ...]
    advice: str = ""  # on a likely mistake in the command, for when it fails
    is_driver: bool = False  # written for Dakota
    ignores_codes: bool = False  # as Dakota does, all but 255
    given: Mapping[str, Any] | None = None  # digests of its input, kept with the record of its exit
    input_files: tuple[InputFile, ...] = ()

    def prepare(self, collect: bool) -> None:
        """Make the folder ready. Unless `collect`, forget any earlier solve's result."""
        if self.folder.is_symlink():
            raise Outage(
                f"{self.folder} is a link to a solve of the study that had this name, and was "
                "renamed. Wait for that solve to end, or remove the link if it has."
            )
        state = self.folder / STATE
        state.mkdir(parents=True, exist_ok=True)
        (state / STOP).unlink(missing_ok=True)
        if not collect:
            (state / RECORD).unlink(missing_ok=True)

    def cancel(self) -> None:
        """Have the solver's process tree ended, on whichever machine it runs."""
        with suppress(OSError):
            (self.folder / STATE / STOP).touch()

    def __call__(self) -> dict[str, Any]:
        folder = self._supervise()
        return replace(self, folder=folder)._collect()

    def _collect(self) -> dict[str, Any]:
        record = supervisor.read_json(self.folder / STATE / RECORD)
        if record is None:
            raise Retry("the process that watched the solver was killed")
        try:
            return self._result(record)
        except Failure as failure:
            if record.get("moved") and record["ending"] != "timeout":  # it may have lost a file
                (self.folder / STATE / RECORD).unlink()
                raise Retry("its folder was renamed while it ran", wait=0) from None
            reason = f"{failure}{self._last_words()}; logs in {self.folder}"
            if record.get("full") or tells_of_full_disk(reason):
                (self.folder / STATE / RECORD).unlink()
                if record.get("full") and not supervisor.is_full(self.folder / STATE):
                    raise Retry("the disk was full", wait=0) from None
                raise Outage(f"The disk is full ({reason}).") from None
            advice = self.advice or self._advice_on_code(record.get("code", 0))
            raise type(failure)(f"{reason}. {advice}" if advice else reason) from None

    def _advice_on_code(self, code: int) -> str:
        would_pass = _dakota_ignores(code) and self._has_results()
        if not (self.is_driver and would_pass) or self.ignores_codes:
            return ""
        return (
            "Dakota would ignore this exit code and read the results. To do the same, set "
            'conventions = "dakota".'
        )

    def _supervise(self) -> Path:
        """See the solve to its end, and return where its folder is by then."""
        if not self.folder.is_dir():
            raise Mismatch(f"A worker cannot see {self.folder}. Keep the study on a shared disk.")
        job = {
            "folder": str(self.folder),
            "design": dict(self.design),
            "given": self.given,
            "data": [[f.kind, f.name, str(f.path)] for f in self.input_files if not f.is_script],
            "arguments": [*_program(self.arguments[0]), *self.arguments[1:]],
            "files": {name: data.hex() for name, data in self.files.items()},
            "links": self.links,
            "outputs": self.reader.files,
            "timeout": self.timeout,
            "retry_codes": [*self.retry_codes, MISMATCH_CODE],
        }
        try:
            process = subprocess.Popen(
                [sys.executable, "-P", supervisor.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=solver_environment(),
                **supervisor.DETACHED,
            )
        except OSError as error:
            raise Retry(f"no process could be started ({error})") from None
        try:
            moved_to, complaint = process.communicate(json.dumps(job).encode())
        except BaseException:
            self.cancel()
            assert process.stdin is not None
            with suppress(OSError):
                process.stdin.close()
            process.wait()
            raise
        if process.returncode == 1:
            reason = decode(complaint).text.strip().rpartition("\n")[2]
            raise Outage(f"Nothing can be run in {self.folder}: {reason}.")
        if process.returncode:
            raise Retry("the process that watched the solver was killed")
        name = moved_to.partition(b"\0")[2]  # the interpreter may print as it starts
        return Path(os.fsdecode(name)) if name else self.folder

    def _result(self, record: Mapping[str, Any]) -> dict[str, Any]:
        match record:
            case {"ending": "stopped"}:
                raise Retry("interrupted")
            case {"ending": "unstarted", "error": error}:
                advice = self.advice or (
                    "Name an executable program on PATH, or give its full path. A script needs "
                    'a "#!" line and chmod +x, or its interpreter ahead of it in the command.'
                )
                raise Mismatch(f"Cannot start {self.arguments[0]!r}: {error}. {advice}")
            case {"ending": "timeout", "seconds": seconds}:
                raise Failure(f"timed out after {seconds:g} s")
            case {"code": 0}:
                return self.reader.read(self.folder, self.needed, record.get("full", False))
            case {"code": code} if code in self.retry_codes:
                raise Retry(f"exit code {code}{self._last_words()}")
            case {"code": code} if code == MISMATCH_CODE:
                raise Mismatch(
                    f"The simulator cannot be used (exit code {code}){self._last_words()}"
                    + (f" {self.advice}" if self.advice else "")
                )
        code = record["code"]
        if code < 0 and self.arguments[:2] == ("pplsbo", "sbatch"):
            (self.folder / STATE / RECORD).unlink()
            raise Retry("the process that watched the SLURM job was killed")
        if code < 0:
            raise Failure(f"killed by signal {-code} ({signal.strsignal(-code)})")
        if self.ignores_codes and _dakota_ignores(code) and self._has_results():
            return self.reader.read(self.folder, self.needed, record.get("full", False))
        raise Failure(f"exit code {code}")

    def _has_results(self) -> bool:
        return (self.folder / self.reader.output).exists()

    def _last_words(self) -> str:
        """Return the line that the solver logged about the cause, to follow a reason."""
        logs = (self.folder / name for name in ("stderr.log", "stdout.log"))
        line = telling_line(logs, (self.folder / rule.file for rule in self.reader.rules.values()))
        return f": {line}" if line else ""


def exit_record(folder: Path) -> dict[str, Any]:
    """Return how the last solve in `folder` ended, and what it was given; empty if unknown."""
    return supervisor.read_json(folder / STATE / RECORD) or {}


def _dakota_ignores(code: int) -> bool:
    return 0 < code < 255


def _program(name: str) -> list[str]:
    """Return the words that start a program.

    A bare "python", "python3" or "pplsbo" is the one that runs this, on whichever worker.
    """
    if name == "pplsbo":
        return [sys.executable, "-P", "-m", "pplsbo_ppl"]
    return [sys.executable if name in ("python", "python3") else name]
