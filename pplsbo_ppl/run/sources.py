"""The user's own files that a solver is pointed to: its scripts, what they import, and its data."""

import ast
import hashlib
import os
import re
import shutil
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePath

from pplsbo_ppl.run.supervisor import contents

_MOST_FOLDER_BYTES = 100_000_000
# Of files that hold a program, which a solver runs and does not write.
_SCRIPTS = {".py", ".sh", ".bash", ".awk", ".pl", ".tcl", ".jl", ".m", ".r", ".bat", ".cmd", ".ps1"}
_PATH = re.compile(r"""(?:\{study\}|[^\s"'`;|&<>(),=@{}])+""")
_STUDY_PATH = re.compile(r"""\{study\}[^\s"'`;|&<>(),]+""")
_INTERPRETER = re.compile(r"python[\d.]*(\.exe)?")
_SYSTEM = ("/dev/", "/proc/", "/sys/")


def named_files(
    arguments: Iterable[str], lines: Iterable[str], study: Path, links: Sequence[Path]
) -> dict[str, Path]:
    """Return the files that a command's arguments and its templates' lines name, by short name.

    With a Python file come the modules beside it that it imports. Links are not among them.
    """
    words = []
    for argument in arguments:
        words += [argument, argument.partition("=")[2], *_PATH.findall(argument)]
        words += _STUDY_PATH.findall(argument)
    words += [word for line in lines for word in _STUDY_PATH.findall(line)]
    located = (_located(word, study, links) for word in dict.fromkeys(words))
    paths = list(dict.fromkeys(path for path in located if path and _is_own(path, study)))
    for script in [path for path in paths if path.suffix == ".py"]:
        paths += [module for module in _modules_of(script) if module not in paths]
    named: dict[str, Path] = {}
    for path in (path for path in paths if path not in links):
        name = path.name
        while name in named:
            name += "'"
        named[name] = path
    return named


def is_script(path: Path) -> bool:
    """Return whether a file is a program, so that a change in it is the user's doing."""
    with suppress(OSError), path.open("rb") as file:
        return path.suffix.lower() in _SCRIPTS or file.read(4).startswith((b"#!", b"\x7fELF"))
    return False


def file_digest(path: Path) -> str | None:
    """Return the digest of a file or a folder; None if it cannot be read, or is a large folder."""
    with suppress(OSError):
        if path.is_file():
            return _hashed(path, _version(path))
        versions = {file: _version(file) for file in contents(path) if file.is_file()}
        if versions and sum(size for size, *_ in versions.values()) <= _MOST_FOLDER_BYTES:
            listed = [(f.relative_to(path).as_posix(), _hashed(f, v)) for f, v in versions.items()]
            return hashlib.sha256(ascii(listed).encode()).hexdigest()[:12]
    return None


def module_files(folder: Path, module: str) -> list[Path]:
    """Return the files under `folder` that importing `module` would run."""
    files = []
    for part in filter(None, module.split(".")):
        files += [folder / f"{part}.py", folder / part / "__init__.py"]
        folder /= part
    return list(filter(os.path.isfile, files))


def _located(word: str, study: Path, links: Sequence[Path]) -> Path | None:
    """Return the path that a word names, if any.

    The command runs in the trial's folder, so a relative path counts only through a link.
    """
    path = PurePath(word.replace("{study}", str(study)))
    if path.is_absolute():
        return Path(path)
    through = (link for link in links if path.parts[:1] == (link.name,))
    return next((link.joinpath(*path.parts[1:]) for link in through), None)


def _is_own(path: Path, study: Path) -> bool:
    """Tell whether a path is a file of the user's.

    An installed program is no more the user's own for being named by its full path.
    """
    if not os.path.isfile(path) or str(path).startswith(_SYSTEM):  # noqa: PTH113  (never raises)
        return False
    if _INTERPRETER.fullmatch(path.name):
        return False
    installed = None if path.is_relative_to(study) else shutil.which(path.name)
    return not (installed and path.samefile(installed))


def _modules_of(script: Path) -> list[Path]:
    """Return the script and the files that it imports from its own folder, at any remove."""
    found, home = [script], script.resolve().parent if script.is_symlink() else script.parent
    while (home / "__init__.py").is_file() and home != home.parent:
        home = home.parent
    for path in found:  # it grows meanwhile
        with suppress(OSError):
            for level, module in _imports(path, _version(path)):
                bases = path.parents[level - 1 : level] if level else (script.parent, home)
                files = (file for base in bases for file in module_files(base, module))
                found += [file for file in dict.fromkeys(files) if file not in found]
    return found


def _version(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


@lru_cache(maxsize=4096)
def _hashed(path: Path, version: tuple[int, ...]) -> str:
    """Return a file's digest. Its `version` only keeps the cache from giving an old one."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]


@lru_cache(maxsize=4096)
def _imports(path: Path, version: tuple[int, ...]) -> list[tuple[int, str]]:
    """Return what may be a module among a file's imports, with its dots. Nothing is run."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return list(_imported(ast.parse(path.read_bytes())))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return []


def _imported(tree: ast.AST) -> Iterator[tuple[int, str]]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((0, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((node.level, f"{node.module or ''}.{alias.name}") for alias in node.names)
