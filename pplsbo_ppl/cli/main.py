"""The `pplsbo` command: its entry point, the process's settings, and how errors are shown."""

import _thread
import gc
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from pplsbo_ppl.cli import exits
from pplsbo_ppl.cli.parser import parse
from pplsbo_ppl.numerics import JAX_OPTIONS
from pplsbo_ppl.run.progress import say

_CACHE_BYTES = 200_000_000  # beyond which JAX drops the compiled code that was used longest ago


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a run as Ctrl-C does."""


def main(words: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    arguments = parse(sys.argv[1:] if words is None else words)
    if words is None:
        _set_up_process()
        if arguments.handler in ("results.report", "analysis.analyse"):
            gc.set_threshold(100_000)  # imports and figures make many objects, and little garbage
    module, name = arguments.handler.split(".")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"Note: {message}")
            # An entry that a kill cut short is merely compiled again.
            warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
            code = getattr(import_module(f"{__package__}.{module}"), name)(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt as interrupt:
        advice = ", and the same command resumes" if name == "run" else ""
        say(f"Interrupted. Stored results are safe{advice}.")
        return exits.SIGNALLED + _signal_of(interrupt)
    except BrokenPipeError:  # as in `pplsbo export STUDY | head`
        _drop_output()
        return exits.SUCCESS
    except (ValueError, TypeError, OSError, ImportError) as error:
        if os.environ.get("PPLSBO_DEBUG"):
            raise
        say("\n".join([f"Error: {_plainly(error)}", *getattr(error, "__notes__", [])]))
        try:
            sys.stdout.flush()
        except OSError:
            _drop_output()
        return exits.ERROR
    return code


def _set_up_process() -> None:
    """Change the global settings that only a program may, and never the library."""
    signal.signal(signal.SIGTERM, _terminate)
    sys.unraisablehook = _repeat_lost_interrupt
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    JAX_OPTIONS["jax_platforms"] = "cpu"  # a GPU is left whole for the solver
    _use_compilation_cache()


def _terminate(*_: object) -> None:
    raise _Terminated


def _signal_of(interrupt: KeyboardInterrupt) -> int:
    return signal.SIGTERM if isinstance(interrupt, _Terminated) else signal.SIGINT


def _repeat_lost_interrupt(unraisable: Any) -> None:
    """Python drops an interrupt that lands in a finaliser, or in JAX's hook on the collector."""
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        # On Windows, os.kill would end the process on the spot.
        send = _thread.interrupt_main if sys.platform == "win32" else partial(os.kill, os.getpid())
        threading.Timer(0.05, send, [_signal_of(unraisable.exc_value)]).start()
    else:
        sys.__unraisablehook__(unraisable)


def _drop_output() -> None:
    """Keep Python from trying to flush standard output once more as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _plainly(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return str(error)


def _use_compilation_cache() -> None:
    """Point JAX at the user's own cache folder, unless the user has chosen one. Imports no JAX.

    The cache spares a resumed run most of its start-up. Whoever can write to it can run code, so
    it is used only if nobody else can.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or "jax" in sys.modules:
        return
    with suppress(OSError, RuntimeError):  # a read-only or absent home
        folder = _cache_home() / "pplsbo"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder):
            JAX_OPTIONS["jax_compilation_cache_dir"] = str(folder / "compiled")
            if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
                JAX_OPTIONS["jax_compilation_cache_max_size"] = _CACHE_BYTES
            if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
                JAX_OPTIONS["jax_persistent_cache_min_compile_time_secs"] = 0.1


def _cache_home() -> Path:
    chosen = Path(os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", ""))
    return chosen if chosen.is_absolute() else Path.home() / ".cache"


def _is_private(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022
