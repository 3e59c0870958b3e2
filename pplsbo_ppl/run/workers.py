"""Where a simulation runs: in the calling thread, or on an executor. Workers import this."""

import pickle
import traceback
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from pplsbo_ppl.run.dask import places
from pplsbo_ppl.run.outcome import Failure, Mismatch, Outage, Retry, tells_of_full_disk

MAX_REASON = 2000  # characters


class WorkerDied(Retry):
    """The worker died with this design on it, which may or may not be the design's fault."""


@dataclass(frozen=True)
class Answer:
    """What a simulation came to. Exceptions travel in here, apart from the executor's own."""

    outputs: Any = None
    error: Exception | None = None
    log: str = ""


def describe(error: BaseException) -> str:
    """Return an exception's type and message, and where it was raised."""
    text = f"{type(error).__name__}: {error}".removesuffix(": ")[:MAX_REASON]
    frames = traceback.extract_tb(error.__traceback__)
    return f"{text} ({Path(frames[-1].filename).name}, line {frames[-1].lineno})"


def attempt(task: Callable[[], Any]) -> Answer:
    try:
        return Answer(task())
    except Retry as error:  # a user's subclass may not survive the journey back
        return Answer(error=Retry(str(error), getattr(error, "wait", None)))
    except (Failure, Mismatch, Outage) as error:
        return Answer(error=error)
    except (Exception, SystemExit) as error:
        if tells_of_full_disk(reason := describe(error)):
            return Answer(error=Outage(f"The disk is full ({reason})."))
        return Answer(error=Failure(reason), log=traceback.format_exc())


def _attempt_pickled(payload: bytes, nonce: str) -> Answer:
    return attempt(pickle.loads(payload))


@dataclass(frozen=True, eq=False)
class _Parcel:
    """A task that any executor can ship, even if it was defined in a notebook."""

    __name__ = "simulate"  # the name of its tasks on a Dask cluster

    task: Callable[[], Any]
    nonce: str = field(default_factory=lambda: uuid.uuid4().hex)  # Dask reuses equal tasks' results

    def __call__(self) -> Answer:
        return attempt(self.task)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return partial, (_attempt_pickled, cloudpickle.dumps(self.task), self.nonce)


class Workers:
    """`count` threads of this process, or `count` places on an executor or a Dask client."""

    def __init__(self, count: int | None, executor: Any) -> None:
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                "executor must be a concurrent.futures.Executor or a Dask client, "
                f"not {executor!r}."
            )
        self._count = count
        self._executor = executor
        self._client = getattr(executor, "_client", None)  # if it is Dask's
        self.sequential = executor is None and count in (None, 1)

    def may_overlap(self) -> bool:
        """Tell whether two simulations may run at once, now or when a cluster has grown."""
        return bool(self._client and self._count is None) or self.capacity() > 1

    def capacity(self) -> int:
        """Return how many designs to keep out at present. A cluster may grow and shrink."""
        if self._count is not None:
            return self._count
        # The Executor interface does not tell its size, so this looks where the usual ones keep it.
        if client := self._client:
            try:
                return places(client)
            except Exception:  # the next submission reports a lost scheduler
                return 1
        return getattr(self._executor, "_max_workers", None) or 1

    def run(self, task: Callable[[], Any]) -> Answer:
        """Run a task and wait for it."""
        if self._executor is None:
            return attempt(task)
        try:
            future = self._executor.submit(_Parcel(task))
        except Exception as error:
            if self._client and self._client.status != "running":
                return Answer(error=Outage("The connection to the Dask scheduler is closed."))
            if isinstance(error, RuntimeError | OSError):
                reason = str(error).removesuffix(".")
                return Answer(error=Outage(f"The executor takes no more work: {reason}."))
            return _unshippable(error)
        try:
            return future.result()
        except (BrokenExecutor, CancelledError, OSError) as error:
            return Answer(error=Retry(f"the worker was lost ({type(error).__name__})"))
        except Exception as error:
            if type(error).__name__ == "KilledWorker":  # Dask's, which need not be installed
                return Answer(error=WorkerDied("the worker died"))
            return _unshippable(error)


def _unshippable(error: Exception) -> Answer:
    message = (
        f"The executor could not run the simulator: {type(error).__name__}: {error}. "
        "The simulator and its outputs must be picklable, and what it imports must be installed "
        "on the workers."
    )
    return Answer(error=Mismatch(message))
