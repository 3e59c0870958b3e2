"""JAX's persistent compilation cache, which spares a resumed run most of its start-up."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from pplsbo_ppl.numerics import JAX_OPTIONS


def use_compilation_cache() -> None:
    """Point JAX at the user's own cache folder, unless the user has chosen one. Imports no JAX.

    Whoever can write to the cache can run code, so it is used only if nobody else can.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or "jax" in sys.modules:
        return
    with suppress(OSError, RuntimeError):  # a read-only or absent home
        folder = _cache_home() / "pplsbo"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder):
            JAX_OPTIONS["jax_compilation_cache_dir"] = str(folder / "jax")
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
