"""Why a solver failed: the line of its logs that says so, and which failures share a cause."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pplsbo_ppl.run.outcome import tells_of_full_disk
from pplsbo_ppl.tables.decoding import decode

_TAIL_BYTES = 200_000
_LAST_LINES = 5
_EXCEPTION = re.compile(r"[\w.]+(?:Error|Exception)\b(?::|\Z)")
_ERROR = re.compile(
    r"\*\s*(?i:error)\b|\bFATAL\b|\bERROR\b(?! *[=\d])|(?:^\W*|: )(?i:(?:fatal |runtime )?error)"
    r"(?::| in\b| on\b| at\b| \(\d)"
    r"|(?i:runtime error:|segmentation fault|floating point exception \()"
)
_NO_ERROR = re.compile(r"(?i:\b(?:0|no|number of) +(?:fatal|error))")
_TROUBLE = re.compile(r"(?i:fail|diverg|abort|cannot|could not|not converge|unable|singular)")
# The message itself is on the next line.
_ANNOUNCES = re.compile(r"FOAM FATAL|FATAL MESSAGE|\*\*\* ERROR \*\*\*|:\Z")
# srun ends every failure with a line of its own, as Fortran's STOP does.
_STRAY = re.compile(r"(?i:warn|^\W*note:|^(?:error )?stop\b[ \d]*\Z)|Exited with exit code")
_NUMBER = re.compile(r"(?<!\d)(?<!exit code )(?<!signal )[-+]?\d[\d.]*(?:[eE][-+]?\d+)?")


def telling_line(logs: Iterable[Path], listings: Iterable[Path] = ()) -> str:
    """Return the solver's error, or else the last line of the first log that is no warning.

    `listings` are its other files, which are only searched for an error.
    """
    tails = [_tail(path) for path in logs]
    for lines in tails:
        for line in filter(tells_of_full_disk, lines[-_LAST_LINES:]):
            return line
    for lines in (*tails, *map(_tail, dict.fromkeys(listings))):
        if error := _error(lines):
            return error
    endings = [lines[-_LAST_LINES:][::-1] for lines in tails]
    troubles = (line for lines in endings for line in lines if _TROUBLE.search(line))
    return next(troubles, "") or next((lines[0] for lines in endings if lines), "")


def _tail(path: Path) -> list[str]:
    """Return a file's last lines, without blank ones and warnings."""
    text = ""
    with suppress(OSError), path.open("rb") as log:
        log.seek(max(0, log.seek(0, 2) - _TAIL_BYTES))
        text = decode(log.read()).text
    text = re.sub(r"(?m)(Warning: .*\n)  \S.*", r"\1", text)  # Python quotes the source line
    lines = (line.strip()[:400] for line in text.splitlines())
    return [line for line in lines if line and (_EXCEPTION.match(line) or not _STRAY.search(line))]


def _error(lines: list[str]) -> str:
    """Return the last exception, or the first of the last few errors, which caused the others."""
    first = None
    for place in reversed(range(len(lines))):
        if first is not None and first - place > _LAST_LINES:
            break
        if first is None and _EXCEPTION.match(lines[place]):
            return lines[place]
        if _ERROR.search(lines[place]) and not _NO_ERROR.search(lines[place]):
            first = place
    if first is None:
        return ""
    count = 2 if _ANNOUNCES.search(lines[first]) else 1
    return " ".join(" ".join(lines[first : first + count]).split())[:400]


def commonest_causes(reasons: Iterable[str]) -> list[tuple[str, int]]:
    """Return a reason for each cause, and its count. Numbers and folders make no other cause."""
    causes: dict[str, list[str]] = {}
    for reason in reasons:
        cause = _NUMBER.sub("#", re.split("; logs? in ", reason)[0])
        causes.setdefault(" ".join(cause.split()), []).append(reason)
    return [(own[0], len(own)) for own in sorted(causes.values(), key=len, reverse=True)]
