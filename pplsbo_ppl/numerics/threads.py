"""Small matrices are faster on one thread, above all while simulations occupy the other cores."""

import functools
from contextlib import AbstractContextManager, nullcontext

from threadpoolctl import ThreadpoolController

_SMALL = 500  # rows


def one_thread(rows: int) -> AbstractContextManager[object]:
    """Hold BLAS to one thread for the length of a `with` block, if `rows` are few."""
    return _controller().limit(limits=1, user_api="blas") if rows < _SMALL else nullcontext()


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
