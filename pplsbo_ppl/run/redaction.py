"""Takes absolute paths and secrets out of messages that go into a page or a table for other people.

A path tells of its owner's name, projects and customers. It is found by its form, since a message
may come from another machine, or from before the study was moved.
"""

import re
from dataclasses import replace
from typing import Any

from pplsbo_ppl.store.place import TRIALS
from pplsbo_ppl.store.trial import Trial

_SEPARATORS = re.compile(r"[/\\]+")
_ROOT = r"(?:file://+|/{1,2}(?!/)|[A-Za-z]:[/\\]+|\\{2,4})"
# A path starts a word, unless it follows an ellipsis, a colour code or a flag such as -I.
_START = (
    r"(?:(?<![\w.~…)\]}/\\])(?!(?<=:)//)"  # but a web address is no path
    r"|(?<=\.\.\.)|(?P<colour>\x1b\[[\d;]*m)|(?<=\s-[A-Za-z]))"
)
_WORD = r"""(?:[^\s/\\:;'"`<>|*?=]|(?<=\w)'(?=\w))++"""
# A folder's name may be a few words, but a flag, or a space after a suffix, ends the path.
_FOLDER = rf"(?:(?![^\s/\\]*\.[A-Za-z]\w*[.,)]* ){_WORD} (?!-\w)){{0,5}}{_WORD}"
_PATH = re.compile(rf"{_START}(?P<path>{_ROOT}(?:{_FOLDER}[/\\]+)++(?:{_WORD})?)")
# Where a path's end is known, its folders may have any names.
_QUOTED = re.compile(rf"""(?<!\w)(['"])({_ROOT}(?:(?!\1).){{1,1000}})\1(?!\w)""")
_LOGS = re.compile(rf"(?<=logs in ){_ROOT}.{{0,1000}}?(?={TRIALS}[/\\]\d{{4}}|$)", re.MULTILINE)
_SECRET = (
    r"(?:pass(?:word|wd|phrase)|secret|token|(?:api|access|secret|private|licen[cs]e)[-_]?key)"
)
_VALUE = r"""(?:"[^"\n]*+"|'[^'\n]*+'|[^\s,;&'")\]}]++)"""
# In each, the first group stays, and the rest of the match is the secret.
_SECRETS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(\w://)[^\s/?#]{1,500}(?=@)",  # who logs in to a web address
        r"""(\w://[^\s?'"<>]{1,2000}+\?)[^\s'"<>)]++""",  # its query, which may be a signature
        r"""(authorization['"]?\s?[:=]\s?['"]?(?:(?:bearer|basic|token) )?)[^\s'"]++""",
        r"(\bbearer )[\w.~+/=-]{16,}+",
        rf"""((?<!unexpected )(?<!invalid ){_SECRET}['"]? ?[:=] ?){_VALUE}""",
        rf"""(--[\w-]{{0,30}}{_SECRET}(?:['"],)? ){_VALUE}""",
    )
]


def without_paths(message: str) -> str:
    """Return `message` with each absolute path cut down to its last name, as in "…/mesh.inp".

    A path into a trial's folder is given from the study's folder, as in "trials/0003/job.log".
    Passwords and tokens are cut too, where a web address or a label shows them to be such.
    """
    for secret in _SECRETS:
        message = secret.sub(r"\1…", message)
    message = _LOGS.sub("", message)
    message = _QUOTED.sub(lambda found: found[1] + _shortened(found[2]) + found[1], message)
    return _PATH.sub(lambda found: (found["colour"] or "") + _shortened(found["path"]), message)


def redacted(trial: Trial) -> Trial:
    """Return the trial with no paths in its error or outputs. Its params must read back exactly."""
    return replace(trial, error=_redacted(trial.error), outputs=_redacted(trial.outputs))


def _redacted(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _redacted(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [_redacted(entry) for entry in value]
    return without_paths(value) if isinstance(value, str) else value


def _shortened(path: str) -> str:
    names = _SEPARATORS.split(path.strip("/\\"))
    if len(names) < 2:  # such as the command /SOLU
        return path
    for place in range(len(names) - 1):
        if names[place] == TRIALS and names[place + 1][:4].isdigit():
            return "/".join(names[place:])
    if names[-2] in ("home", "Users"):  # the last name is a person's
        return re.sub(r".*\w", "~", names[-1])
    return f"…/{names[-1]}"
