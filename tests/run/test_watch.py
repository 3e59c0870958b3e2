"""What a run shows of itself: its lines, its bar, its page, and `status`."""

import io
import os
import re
import signal
import sys
import threading
import time
from contextlib import redirect_stderr
from dataclasses import replace
from datetime import datetime

import nbformat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nbclient import NotebookClient

import pplsbo_ppl as pb
from pplsbo_ppl.run.watch import presence
from pplsbo_ppl.run.watch.activity import Activity, schedule
from pplsbo_ppl.store.holder import Holder
from tests.cli.support import ROOT, SOLVER, pplsbo, spawn, status, write_study
from tests.run.support import make_study, states, wait_for


def plane(params):
    return {"f": params["x"], "g": 2, "h": 0}


def page_of(folder):
    path = folder / "progress.html"
    return path.read_text("utf-8") if path.exists() else ""


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_log_gets_plain_lines_with_the_time_and_the_broken_limits(capsys):
    study = make_study(constraints=["g <= 1", "h <= 1", "h >= 0.5", "g + h <= 0"])
    study.optimize(plane, 2, progress=True)
    err = capsys.readouterr().err
    line = err.splitlines()[1]
    assert abs(datetime.fromisoformat(line[:19]).timestamp() - study.trials[1].finished) < 60
    assert re.search(r"\[2/2\] trial 1 .*infeasible: breaks g <= 1, .*h >= 0.5 and 1 more$", line)
    assert not {"\r", "\x1b", "%"} & set(err)


@pytest.mark.parametrize("progress", [True, False])
def test_a_terminal_gets_a_bar_under_whole_lines(monkeypatch, progress):
    monkeypatch.setenv("TERM", "xterm")
    study = make_study()
    study.optimize(plane, 1)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    study.optimize(plane, 4, progress=progress)
    if not progress:
        assert terminal.getvalue() == ""
        return
    assert "1/4" in terminal.getvalue().split("\r")[1]
    *lines, bar, ending, _ = [line.split("\r")[-1] for line in terminal.getvalue().split("\n")]
    assert [line[20:25] for line in lines] == ["[2/4]", "[3/4]", "[4/4]"]
    assert re.fullmatch(r"100%\|.*\| 4/4 *", bar)
    assert ending == "The budget of 4 is spent."


def test_a_terminal_that_tells_no_size_gets_a_bar(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, line = os.openpty()
    with os.fdopen(screen, "rb", 0) as shown, os.fdopen(line, "w") as terminal:
        with redirect_stderr(terminal):
            make_study().optimize(plane, 1, progress=True)
        text = b""
        while b"is spent" not in text:
            text += shown.read(4096)
    assert b"100%|" in text


@pytest.mark.slow
def test_a_notebook_gets_a_bar_and_multiprocessing_is_left_alone():
    code = (
        "import multiprocessing, pplsbo_ppl as pb\n"
        "before = multiprocessing.get_start_method(allow_none=True)\n"
        "pb.minimize(sum, [(0, 1)] * 4, budget=3, progress=True)\n"
        "assert multiprocessing.get_start_method(allow_none=True) == before"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": ROOT}}).execute()
    text = "".join(output.text for output in notebook.cells[0].outputs)
    assert "100%|" in text
    assert "Warning" not in text


def test_the_page_follows_the_run_and_keeps_text_as_text(tmp_path):
    problem = pb.Problem({"x": (0, 1)}, "f", ["g <= 1"], title="<b>Boom", units={"f": "kg"})
    study, seen = pb.Study(problem, tmp_path, init=pb.Sobol(8)), []
    results = iter([{"f": 5, "g": 0}, {"f": 1, "g": 2}, {"f": 3, "g": 0}])

    def simulate(params):
        if result := next(results, None):
            return result
        seen.append(
            wait_for(lambda: "Pending (1)" in (t := page_of(tmp_path)) and "3 of" in t and t)
        )
        raise ValueError("<i>diverged")

    study.optimize(simulate, 4)
    for words in ("Best f: 3 kg", "breaks g &lt;= 1", "Estimated end", 'http-equiv="refresh"'):
        assert words in seen[0]
    assert 'd="M0.0 0.0H400.0V140.0H600"' in seen[0]
    last = page_of(tmp_path)
    assert "The run has ended. The budget of 4 is spent." in last
    assert "&lt;b&gt;Boom" in last
    assert "&lt;i&gt;diverged" in last
    assert {path.name for path in tmp_path.iterdir()} == {"study.sqlite", "progress.html", "trials"}


def test_a_stuck_and_then_full_disk_holds_up_no_simulation(tmp_path, monkeypatch):
    last_began = threading.Event()

    def stuck(path, text):
        assert last_began.wait(60)
        raise OSError("No space left on device")

    def simulate(params):
        if len(study.trials) == 5:
            last_began.set()
        return 1.0

    monkeypatch.setattr(presence, "replace_file", stuck)
    study = make_study(tmp_path)
    study.optimize(simulate, 5)
    assert states(study) == ["complete"] * 5
    assert page_of(tmp_path) == ""


def test_status_tells_a_live_run_from_a_killed_one(tmp_path):
    hold = 'while trial == 1 and (here / "hold").exists(): time.sleep(0.02)\n'
    study = write_study(tmp_path, hold + SOLVER, budget=3)
    (tmp_path / "hold").touch()

    def pending():
        return [(trial["id"], trial["state"]) for trial in status(study)["pending"]]

    with spawn("run", study, "--no-report") as process:
        try:
            wait_for((tmp_path / "wing.results/trials/0001/.pplsbo/solver.json").exists)
            wait_for(lambda: status(study)["estimated_end"])
            live = status(study)
            assert live["running"]
            assert pending() == [(1, "running")]
            assert live["last_result"] <= live["estimated_end"]
            assert f"Running: yes: process {process.pid}" in pplsbo("status", study).out
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            assert not status(study)["running"]
            assert status(study)["estimated_end"] is None
            assert pending() == [(1, "unattended")]
            out = pplsbo("status", study).out
            assert "Running: no: the last run was killed" in out
            assert re.search(r"trial 1  out for [\d.]+ s: its solver is still running", out)
        finally:
            (tmp_path / "hold").unlink()
    wait_for(lambda: pending() == [(1, "uncollected")])
    pplsbo("run", study, "--no-report")
    pplsbo("ask", study)
    assert "Running: no\n" in pplsbo("status", study).out
    assert pending() == [(3, "asked")]


def test_a_run_on_another_machine_is_alive_until_it_falls_silent(tmp_path):
    run = presence.Run(Holder(tmp_path).mark | {"host": "node7"}, 9, 2, 0.0, time.time())
    presence.announce(tmp_path, run)
    (tmp_path / ".run-emptied.json").touch()
    assert Activity.of([], tmp_path).runs == [run]
    presence.announce(tmp_path, silent := replace(run, seen=run.seen - presence.SILENCE))
    activity = Activity.of([], tmp_path)
    assert (activity.is_running, activity.killed) == (False, silent)


def test_the_estimate_goes_by_this_runs_results_and_its_workers():
    study, now = make_study(), time.time()
    study.optimize(plane, 3)
    times = [(now - 90_000, now - 900), (now - 900, now - 800), (now - 800, now - 500)]
    entries = [
        replace(entry, record=replace(entry.record, created=created, finished=finished))
        for entry, (created, finished) in zip(study._store.current(), times, strict=True)
    ]
    activity = Activity.of(entries, None, presence.Run({"run": ""}, 11, 4, now - 1000, now))
    assert activity.end - activity.now == pytest.approx(2 * 200)
    assert activity.last_result == now - 500


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.integers(1, 40), st.integers(1, 8), st.floats(1, 1e4), st.floats(0, 1e3))
def test_the_schedule_matches_its_closed_forms(count, workers, simulating, proposing):
    waves = -(-count // workers)
    assert schedule([], count, workers, simulating, 0) == pytest.approx(waves * simulating)
    alone = simulating / 2 + count * (simulating + proposing)
    assert schedule([simulating / 2], count, 1, simulating, proposing) == pytest.approx(alone)
    assert schedule([], count, 40, simulating, proposing) == pytest.approx(
        count * proposing + simulating
    )


def test_with_several_objectives_the_lines_and_the_page_show_the_front(tmp_path, capsys):
    problem = pb.Problem({"x": (0, 1)}, "mass", maximize="lift", units={"mass": "kg"})
    results = iter([(1, 10), (3, 20), (2, 5), (2, 18)])
    study = pb.Study(problem, tmp_path, init=pb.Sobol(8))
    study.optimize(
        lambda _: dict(zip(["mass", "lift"], next(results), strict=True)), 4, progress=True
    )
    assert re.search(r"mass = 2 +lift = 18 +front of 3", capsys.readouterr().err)
    page = page_of(tmp_path)
    assert "lift against mass (kg)" in page
    points = re.findall(r'cx="(.*?)" cy="(.*?)"', page)
    assert points == [("0.0", "140.0"), ("300.0", "28.0"), ("600.0", "0.0")]
