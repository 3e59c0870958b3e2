"""The evaluation loop: keep the workers busy until there is a reason to stop.

The calling thread proposes designs. Each design that is out has a thread of its own, which waits
for the result and stores it, so no result ever queues behind a proposal or another simulation.
"""

from __future__ import annotations

import queue
import threading
import time
from typing import TYPE_CHECKING, Any

from pplsbo_ppl.problem.checks import whole_number
from pplsbo_ppl.problem.limits import check_limit
from pplsbo_ppl.problem.region import Exhausted
from pplsbo_ppl.run.command import Command
from pplsbo_ppl.run.evaluator import Evaluator, Simulator
from pplsbo_ppl.run.limits import MAX_WORKERS
from pplsbo_ppl.run.outcome import Outage, Stop
from pplsbo_ppl.run.progress import Progress, say
from pplsbo_ppl.run.stopping import Rules, check_stops
from pplsbo_ppl.run.watch.presence import require_one_machine
from pplsbo_ppl.run.watch.watcher import Watcher
from pplsbo_ppl.run.workers import Workers

if TYPE_CHECKING:
    from pplsbo_ppl.run.ledger import Ledger
    from pplsbo_ppl.store.trial import Trial

RETRIES = 30  # with the default pauses, about three and a half hours
_LOOK_AGAIN = 2.0  # seconds between looks at the size of a cluster
_WIND_DOWN = 15.0  # seconds that solvers get to end after Ctrl-C


def run(
    ledger: Ledger,
    simulate: Simulator,
    *,
    budget: int,
    workers: int | None = None,
    executor: Any = None,
    target: float | None = None,
    patience: int | None = None,
    headroom: float | str | None = None,
    retries: int = RETRIES,
    progress: bool = True,
) -> Stop:
    """Evaluate designs until the budget or another rule says stop, and return which.

    `workers` is the number of simulations at a time: threads of this process, or places on
    `executor`, whose size is the default.
    """
    if not isinstance(simulate, Command) and not callable(simulate):
        raise TypeError(f"The simulator must be a function or a Command, not {simulate!r}.")
    rules = Rules(budget, target, patience, headroom)
    check_stops(ledger.problem, vars(rules))
    retries = whole_number(retries, "retries", 0)
    if workers is not None:
        workers = whole_number(workers, "workers", 1)
        check_limit(workers, MAX_WORKERS, "workers")
    pool = Workers(workers, executor)
    if isinstance(simulate, Command):
        simulate._refuse_mistakes(ledger.problem, pool.may_overlap())
        for warning in simulate._warnings(ledger.problem):
            say(f"Warning: {warning}")
    if ledger.folder:
        require_one_machine(ledger.folder)
    shown = Progress(bool(progress), rules.budget)
    evaluator = Evaluator(ledger, simulate, pool, retries, shown)
    watcher = Watcher(ledger, rules.budget, shown.shown)
    loop = _Loop(ledger, evaluator, pool, rules, watcher)
    with ledger.following():
        ending = "It was interrupted."
        try:
            watcher.start()
            stop = loop.finish()
            ending = stop.message
        except BaseException as error:
            ending = f"Error: {error}" if isinstance(error, Exception) else ending
            loop.interrupt(wait=_WIND_DOWN if isinstance(simulate, Command) else 0)
            raise
        finally:
            watcher.end(ending)
    if progress or stop.is_error:
        say(stop.message)
    return stop


class _Loop:
    def __init__(
        self, ledger: Ledger, evaluator: Evaluator, workers: Workers, rules: Rules, watcher: Watcher
    ):
        self._ledger = ledger
        self._evaluator = evaluator
        self._workers = workers
        self._rules = rules
        self._watcher = watcher
        self._out: list[threading.Thread] = []
        self._done: queue.SimpleQueue[tuple[threading.Thread, Trial | BaseException | None]]
        self._done = queue.SimpleQueue()
        self._stop: Stop | None = None
        self._error: BaseException | None = None

    def finish(self) -> Stop:
        try:
            self._send_all()
        except Exception as error:  # a failed proposal is no reason to lose the solves under way
            self._error = self._error or error
        if self._error or self._stop:
            self._evaluator.halt()
        if self._error and self._out:
            say(f"Stopping, once the trials under way have finished: {self._error}")
        while self._out:
            self._receive(wait=_LOOK_AGAIN)
        if self._error:
            raise self._error
        standing = self._ledger.standing()
        if standing.question and not (self._stop and self._stop.is_error):
            return Stop("ambiguous", standing.question)
        return self._stop or self._rules.early_stop(standing) or self._rules.budget_stop(standing)

    def interrupt(self, wait: float) -> None:
        """End the solvers. A function cannot be ended; if it finishes, its result is stored."""
        self._evaluator.cancel()
        deadline = time.monotonic() + wait
        for thread in filter(threading.Thread.is_alive, self._out):
            thread.join(max(0.0, deadline - time.monotonic()))

    def _send_all(self) -> None:
        while self._await_free_worker():
            if moved := self._evaluator.moved():
                self._note(moved)
                return
            if trial := self._ledger.adopt():
                self._send(trial, adopted=True)
                continue
            standing = self._ledger.standing()
            if self._ledger.problem.uncertainty:
                standing = self._rules.with_estimate(standing, self._ledger.estimate)
            stop = self._rules.early_stop(standing)
            if stop := stop or self._rules.headroom_stop(standing, self._ledger.headroom):
                self._stop = stop
                return
            started = time.monotonic()
            try:
                trial = self._ledger.claim(self._rules.budget)
            except Exhausted:
                self._await_all()
                self._stop = self._stop or Stop(
                    "exhausted", "The design space is exhausted: no untried design is left."
                )
                return
            if trial is None:
                self._await_all()
                return
            self._watcher.proposed(time.monotonic() - started)
            self._receive(wait=0)
            if self._error or self._stop:  # it came while the proposal was being made
                self._ledger.release(trial)
                return
            self._send(trial, adopted=False)

    def _await_free_worker(self) -> bool:
        """Wait for a free worker. Return False if the run must end instead."""
        self._receive(wait=0)
        while not (self._error or self._stop):
            self._watcher.workers = capacity = self._workers.capacity()
            if len(self._out) < capacity:
                return True
            self._receive(wait=_LOOK_AGAIN)
        return False

    def _await_all(self) -> None:
        while self._out and not (self._error or self._stop):
            self._receive(wait=_LOOK_AGAIN)

    def _send(self, trial: Trial, adopted: bool) -> None:
        self._watcher.changed()
        if self._workers.sequential:
            try:
                self._note(self._evaluator.evaluate(trial, adopted))
            except Outage as error:
                self._note(error)
            return
        thread = threading.Thread(target=self._attend, args=(trial, adopted), daemon=True)
        self._out.append(thread)
        thread.start()

    def _attend(self, trial: Trial, adopted: bool) -> None:
        try:
            self._done.put((threading.current_thread(), self._evaluator.evaluate(trial, adopted)))
        except BaseException as error:
            self._done.put((threading.current_thread(), error))

    def _receive(self, wait: float) -> None:
        """Take note of every trial that has ended, waiting up to `wait` seconds for the first."""
        while True:
            try:
                thread, ending = self._done.get(timeout=wait)
            except queue.Empty:
                return
            self._out.remove(thread)
            self._note(ending)
            wait = 0

    def _note(self, ending: Trial | BaseException | None) -> None:
        self._watcher.changed()
        if isinstance(ending, Outage):
            self._stop = Stop("unavailable", f"{ending} Nothing is lost: run again to resume.")
        elif isinstance(ending, BaseException):
            self._error = self._error or ending
        elif ending is not None and self._ledger.problem.levels.is_last(ending.params):
            self._rules.observe(ending, self._ledger.problem)
