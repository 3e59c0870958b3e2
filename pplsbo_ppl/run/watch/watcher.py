"""A thread that keeps a run's sign of life, its page and its bar up to date.

The run only leaves notes for it, so a slow or full disk holds up no simulation and ends no run.
"""

import statistics
import threading
import time
from collections import deque
from contextlib import suppress

from pplsbo_ppl.run.ledger import Ledger
from pplsbo_ppl.run.progress import Bar, clock, duration
from pplsbo_ppl.run.watch import page, presence
from pplsbo_ppl.run.watch.activity import Activity

_LEAST_REST = 0.5  # seconds between updates
_REST_RATIO = 50  # or this many times the processor time of the last one, if that is more
_LAST_WAIT = 5.0  # seconds that the end of a run waits for the last update


class Watcher:
    def __init__(self, ledger: Ledger, budget: int, show_bar: bool) -> None:
        self.workers = 1
        self._ledger, self._budget, self._started = ledger, budget, time.time()
        self._proposals: deque[float] = deque([0.0] * 5, maxlen=5)  # the median omits compiling
        self._ending: str | None = None
        self._changed, self._ended = threading.Event(), threading.Event()
        self._show_bar = show_bar
        self._bar: Bar | None = None
        self._thread = threading.Thread(target=self._keep_up, name="pplsbo-watcher", daemon=True)

    def start(self) -> None:
        """Start the thread, unless the run has nothing to do and should leave the folder alone."""
        finished = self._ledger.standing().finished
        if finished >= self._budget and all(e.record.finished for e in self._ledger.entries()):
            return
        if self._show_bar:
            self._bar = Bar.if_seen(self._budget, finished)
        if self._ledger.folder:
            page.template()  # here, since a simulator that forks would inherit an import's lock
        if self._ledger.folder or self._bar:
            self._thread.start()

    def proposed(self, seconds: float) -> None:
        self._proposals.append(seconds)

    def changed(self) -> None:
        self._changed.set()

    def end(self, message: str) -> None:
        self._ending = message
        self._ended.set()
        self._changed.set()
        try:
            if self._thread.is_alive():
                self._thread.join(_LAST_WAIT)
        finally:
            if self._bar:
                self._bar.close()

    def _keep_up(self) -> None:
        if folder := self._ledger.folder:
            for run in presence.announced(folder):
                if not run.is_alive(folder):
                    presence.withdraw(folder, run)
        while (ending := self._ending) is None:
            started = time.thread_time()
            self._update(None)
            cost = time.thread_time() - started
            rest = min(max(_LEAST_REST, _REST_RATIO * cost), presence.SILENCE / 2)
            self._ended.wait(rest)
            self._changed.wait(presence.HEARTBEAT - rest)
            self._changed.clear()
        self._update(ending)

    def _update(self, ending: str | None) -> None:
        ledger, folder = self._ledger, self._ledger.folder
        proposing = statistics.median(self._proposals.copy())
        run = presence.Run(
            ledger.mark, self._budget, self.workers, self._started, time.time(), proposing
        )
        if folder:
            with suppress(OSError):
                if ending is None:
                    presence.announce(folder, run)
                else:
                    presence.withdraw(folder, run)
        with suppress(OSError, ValueError):  # the run reports a fault of the disk or the study
            entries, standing = ledger.entries(), ledger.standing()
            activity = Activity.of(entries, folder, run if ending is None else None)
            if self._bar:
                self._bar.show(standing.finished, _status(activity))
            if folder:
                problem, budget = ledger.problem, self._budget
                named = folder.parent if folder.name == "study.results" else folder
                title = problem.title or named.name.removesuffix(".results")
                text = page.render(title, problem, entries, standing, activity, budget, ending)
                presence.replace_file(folder / page.FILE_NAME, text)


def _status(activity: Activity) -> str:
    if not activity.runs:
        return ""
    running = f"{sum(trial.state == 'running' for trial in activity.pending)} running"
    if activity.end is None:
        return running
    return f"{running}, {duration(activity.end - activity.now)} left, until {clock(activity.end)}"
