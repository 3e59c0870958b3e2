"""Real signals, and disks that really refuse, against real runs."""

import csv
import os
import random
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest

from tests.cli.support import ROOT, WITHOUT_METHOD, finish, pplsbo, spawn, status, write_study
from tests.run.support import is_alive, lines, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="signals and limits of Linux")

# Notes each call, and holds a trial up for as long as its file `hold-N` exists. Meanwhile its
# output file holds a result that is well formed and wrong.
GATED = """
    with (here / "calls").open("a") as calls:
        print(trial, file=calls)
    if (here / f"hold-{trial}").exists():
        target.write_text('{"f": -1, "g": 0}')
        child = subprocess.Popen(["sleep", "900"], start_new_session=True)
        (here / f"pids-{trial}").write_text(f"{os.getppid()} {os.getpid()} {child.pid}")
        while (here / f"hold-{trial}").exists():
            time.sleep(0.05)
        child.kill()
    target.write_text(json.dumps({"f": (p["x"] - 0.3) ** 2 + p["y"], "g": p["x"] / 2}))
"""


class Scene:
    def __init__(self, folder, **options):
        self.folder, self.study = folder, write_study(folder, GATED, **options)
        self.runs = []

    def start(self, *flags, hold=()):
        for trial in hold:
            (self.folder / f"hold-{trial}").touch()
        self.runs.append(run := spawn("run", self.study, "--no-report", *flags))
        for trial in hold:
            wait_for(lambda trial=trial: self.pids(trial) or run.poll() is not None, 900)
            assert run.poll() is None, run.communicate()
        return run

    def pids(self, trial):
        """The supervisor, the solver and the solver's child."""
        return [int(pid) for pid in lines(self.folder / f"pids-{trial}")]

    def release(self, trial):
        (self.folder / f"hold-{trial}").unlink()

    def let_finish(self, trial):
        self.release(trial)
        wait_for(lambda: not is_alive(self.pids(trial)[0]))

    def cut_power(self, trial):
        for pid in self.pids(trial):
            os.kill(pid, signal.SIGKILL)
        wait_for(lambda: not any(map(is_alive, self.pids(trial))))
        self.release(trial)

    @property
    def calls(self):
        return sorted(map(int, lines(self.folder / "calls")))

    def assert_as_unbroken(self):
        other = self.folder / "unbroken"
        pplsbo("run", self.study, "--no-report", "--out", other)
        assert pplsbo("export", self.study).out == pplsbo("export", other).out


@pytest.fixture
def stage(tmp_path):
    scenes = []
    yield lambda **options: scenes.append(Scene(tmp_path, **options)) or scenes[-1]
    for gate in tmp_path.glob("hold-*"):
        gate.unlink()
    for run in (run for scene in scenes for run in scene.runs):
        kill(run)


def kill(run):
    if run.poll() is None:
        os.killpg(run.pid, signal.SIGKILL)
        run.communicate()


@pytest.mark.slow
def test_after_a_kill_solves_are_collected_awaited_or_run_again(stage):
    scene = stage(budget=6)
    kill(scene.start("--workers", 3, hold=(1, 2, 3)))
    assert status(scene.study)["counts"] == {"complete": 1, "failed": 0, "pending": 3}
    scene.let_finish(1)
    scene.cut_power(3)
    resumed = scene.start("--workers", 3)
    wait_for(lambda: status(scene.study)["counts"]["complete"] == 5)
    assert resumed.poll() is None
    scene.release(2)
    assert "Taking up trial 2" in finish(resumed).err
    assert scene.calls == [0, 1, 2, 3, 3, 4, 5]
    scene.assert_as_unbroken()


def test_a_solver_that_was_killed_with_the_run_is_not_a_failure(stage):
    scene = stage(budget=2)
    kill(scene.start(hold=[1]))
    os.kill(scene.pids(1)[1], signal.SIGKILL)
    scene.let_finish(1)
    finish(scene.start())
    assert scene.calls == [0, 1, 1]
    scene.assert_as_unbroken()


@pytest.mark.slow
def test_kills_at_any_moment_lose_and_repeat_nothing(stage):
    scene, rng = stage(budget=16), random.Random(0)
    for _ in range(6):
        before, run = len(scene.calls), scene.start()
        wait_for(lambda before=before, run=run: len(scene.calls) > before or run.poll() is not None)
        time.sleep(rng.uniform(0, 0.2))
        kill(run)
    finish(scene.start())
    assert scene.calls == list(range(16))
    scene.assert_as_unbroken()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ppls+", "ppls"])
def test_a_killed_search_goes_on_to_the_same_designs(stage, method):
    search = WITHOUT_METHOD.replace("40", "6") + f'\nmethod = "{method}"'
    scene = stage(budget=10, search=search)
    kill(scene.start(hold=[7]))
    scene.let_finish(7)
    finish(scene.start())
    assert scene.calls == list(range(10))
    scene.assert_as_unbroken()


@pytest.mark.parametrize(("sent", "workers"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_an_interrupt_ends_every_process_and_costs_no_budget(stage, sent, workers):
    scene, held = stage(), range(1, 1 + workers)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # if it is ignored here
    run = scene.start("--workers", workers, hold=held)
    signal.signal(signal.SIGINT, previous)
    os.killpg(run.pid, sent)
    assert "same command resumes" in finish(run, code=128 + sent).err
    assert not any(is_alive(pid) for trial in held for pid in scene.pids(trial))
    for trial in held:
        scene.release(trial)
    pplsbo("run", scene.study, "--no-report")
    assert scene.calls == sorted([*range(4), *held])
    scene.assert_as_unbroken()


def test_two_runs_share_one_budget(stage):
    scene = stage()
    first = scene.start(hold=[0])
    assert "still awaited for 1" in pplsbo("run", scene.study, "--no-report").err
    scene.release(0)
    finish(first)
    assert scene.calls == [0, 1, 2, 3]


def test_a_result_that_could_not_be_stored_is_collected_later(stage):
    scene = stage()
    run = scene.start(hold=[2])
    psutil.Process(run.pid).rlimit(psutil.RLIMIT_FSIZE, (0, 0))  # no byte more, in any file
    scene.release(2)
    assert "disk full" in finish(run, code=1).err
    assert status(scene.study)["counts"] == {"complete": 2, "failed": 0, "pending": 1}
    pplsbo("run", scene.study, "--no-report")
    assert scene.calls == [0, 1, 2, 3]
    scene.assert_as_unbroken()


def test_a_solve_that_could_not_write_is_not_the_designs_fault(stage):
    scene = stage()
    run = scene.start(hold=[2])
    for pid in scene.pids(2)[:2]:
        psutil.Process(pid).rlimit(psutil.RLIMIT_FSIZE, (0, 0))
    scene.release(2)
    assert "Nothing is lost" in finish(run, code=1).err
    assert status(scene.study)["counts"] == {"complete": 2, "failed": 0, "pending": 1}
    pplsbo("run", scene.study, "--no-report")
    scene.assert_as_unbroken()


# Each of trials 1, 2 and 3 fills the disk once: after a whole result, before any, and after lines
# that might be the start of a longer file.
FILLING = """
    with (here / "calls").open("a") as calls:
        print(trial, file=calls)
    fills = trial > 0 and not Path("attempt-1").exists()
    if not (fills and trial == 2):
        target.write_text("f = 9\\ng = 0" if fills and trial == 3 else '{"f": 1, "g": 0}')
    if fills:
        subprocess.run(["dd", "if=/dev/zero", f"of={here}/disk/ballast"], capture_output=True)
    sys.exit(fills and trial == 2)
"""
ON_A_SMALL_DISK = """
    mount -t tmpfs -o size=1m tmpfs "$1/disk" || exit 77
    pplsbo() { "$0" -m pplsbo_ppl "$@"; }
    for _ in 1 2 3 4; do
        pplsbo run "$1/wing.toml" --out "$1/disk" --no-report > /dev/null
        echo $? >> "$1/codes"
        rm -f "$1/disk/ballast"
    done
    pplsbo export "$1/disk"
"""


@pytest.mark.skipif(not shutil.which("unshare"), reason="needs unshare")
@pytest.mark.slow
def test_a_disk_that_really_fills(tmp_path):
    write_study(tmp_path, FILLING)
    (tmp_path / "disk").mkdir()
    command = ["unshare", "-rm", "sh", "-c", ON_A_SMALL_DISK, sys.executable, tmp_path]
    shell = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=900)
    if shell.returncode == 77 or shell.stderr.startswith("unshare:"):
        pytest.skip("this system lets no test mount a private disk")
    assert "Traceback" not in shell.stderr
    assert lines(tmp_path / "codes") == ["1", "1", "1", "0"], shell.stderr
    assert lines(tmp_path / "calls") == ["0", "1", "2", "2", "3", "3"]
    assert [float(row["f"]) for row in csv.DictReader(shell.stdout.splitlines())] == [1] * 4
