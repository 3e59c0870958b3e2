"""The study's file under other processes, kills, a full disk and damage."""

import json
import math
import shutil
import signal
import sqlite3
import subprocess
import sys
import textwrap
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.store import database
from tests.api.support import beam, digest, simulate, use_climber

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

HEAD = """
import sys
import pplsbo_ppl as pb
from tests.api.support import beam, simulate
study = pb.Study(beam(), sys.argv[1], seed=0, init=pb.LatinHypercube(5000))
"""


def start(folder, body):
    command = [sys.executable, "-u", "-c", HEAD + textwrap.dedent(body), str(folder)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[2]
    )


def sql(folder, statement):
    with closing(sqlite3.connect(folder / "study.sqlite", isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


def is_intact(trial):
    return trial.state == "complete" and trial.outputs == simulate(trial.params)


@pytest.fixture
def folder(tmp_path):
    pb.Study(beam(), tmp_path, seed=0).optimize(simulate, 8)
    return tmp_path


def test_a_study_is_one_file_of_plain_data_with_no_write_ahead_log(folder):
    assert {path.name for path in folder.iterdir()} == {"study.sqlite", "progress.html"}
    assert sql(folder, "PRAGMA journal_mode") == [("delete",)]
    assert sql(folder, "PRAGMA user_version") == [(1,)]
    ((params, outputs),) = sql(folder, "SELECT params, outputs FROM trials WHERE id = 3")
    assert json.loads(outputs) == simulate(json.loads(params))


def test_reading_changes_nothing(folder):
    before = digest(folder)
    assert pb.Study.open(folder).trials == pb.Study(beam(), folder).trials
    assert digest(folder) == before


def test_any_folder_name_will_do(tmp_path):
    folder = tmp_path / "new" / "wing #2 ?mode=ro 100% é"
    trial = pb.Study(beam(), folder).ask()
    assert pb.Study.open(str(folder)).trials == [trial]


def test_processes_create_ask_and_tell_on_one_study(tmp_path):
    body = """
        for _ in range(15):
            trial = study.ask()
            print(study.tell(trial, simulate(trial.params)).id)
    """
    workers = [start(tmp_path / "study", body) for _ in range(3)]
    told = [int(line) for worker in workers for line in worker.communicate()[0].split()]
    trials = pb.Study.open(tmp_path / "study").trials
    assert sorted(told) == list(range(45))
    assert all(map(is_intact, trials))
    assert len({tuple(trial.params.values()) for trial in trials}) == 45


def test_processes_share_one_budget(tmp_path):
    body = "study.optimize(lambda params: print(1) or simulate(params), 40)"
    workers = [start(tmp_path, body) for _ in range(3)]
    assert sum(worker.communicate()[0].count("1") for worker in workers) == 40
    assert sum(map(is_intact, pb.Study.open(tmp_path).trials)) == 40


def test_a_design_is_chosen_again_if_another_process_proposes_meanwhile(folder, monkeypatch):
    climber = use_climber(monkeypatch)
    propose = climber.propose

    def overtaken(*arguments):
        climber.propose = propose
        pb.Study.open(folder).ask()
        return propose(*arguments)

    climber.propose = overtaken
    assert pb.Study.open(folder).ask().id == 9
    assert [len(history.pending) for history in climber.seen] == [0, 0, 1]


@posix_only
def test_what_was_told_survives_kill_9(tmp_path):
    body = """
        while trial := study.ask():
            print(study.tell(trial, simulate(trial.params)).id)
    """
    for lines in (1, 4, 9):
        with start(tmp_path, body) as worker:
            told = [worker.stdout.readline() for _ in range(lines)]
            worker.kill()
            told += worker.stdout.read().split()
        trials = pb.Study.open(tmp_path).trials
        assert all(is_intact(trials[int(number)]) for number in told)


@posix_only
def test_a_kill_in_the_middle_of_a_write_is_rolled_back(folder):
    body = """
        import os
        with study._store.writing() as connection:
            connection.execute("PRAGMA cache_size = 1")
            connection.execute("UPDATE trials SET outputs = hex(randomblob(100000))")
            os.kill(os.getpid(), 9)
    """
    with start(folder, body) as worker:
        assert worker.wait() == -signal.SIGKILL
    assert (folder / "study.sqlite-journal").exists()
    assert sum(map(is_intact, pb.Study.open(folder).trials)) == 8


@posix_only
def test_on_a_full_disk_tell_says_so_and_can_be_repeated(folder):
    body = """
        import resource
        trial = study.ask()
        outputs = simulate(trial.params) | {"log": "x" * 200_000}
        usual = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, usual[1]))
        try:
            study.tell(trial, outputs)
        except OSError as error:
            print(error, study.trials[-1].state, sep="\\n")
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        study.tell(trial, outputs)
    """
    message, state = start(folder, body).communicate()[0].splitlines()
    assert "Is the disk full?" in message
    assert state == "pending"
    assert [trial.state for trial in pb.Study.open(folder).trials] == ["complete"] * 9


def test_a_lock_that_is_never_let_go_is_explained(folder, monkeypatch):
    monkeypatch.setattr(database, "LONGEST_WAIT", 0)
    with closing(sqlite3.connect(folder / "study.sqlite", isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(TimeoutError, match="locked"):
            pb.Study.open(folder)


def rewrite(change):
    def damage(folder):
        file = folder / "study.sqlite"
        file.write_bytes(change(file.read_bytes()))

    return damage


def run_sql(statement):
    return lambda folder: sql(folder, statement)


DAMAGE = {
    "empty": (rewrite(lambda data: b""), "damaged"),
    "text": (rewrite(lambda data: b"id,mass\n" * 100), "not a study"),
    "cut short": (rewrite(lambda data: data[:-4096]), "damaged"),
    "cut mid-page": (rewrite(lambda data: data[:-100]), "damaged"),
    "a changed digit": (rewrite(lambda data: data.replace(b"16.5", b"11.5")), "trial 0"),
    "a changed bound": (rewrite(lambda data: data.replace(b"10.0", b"90.0")), "'problem'"),
    "a lost row": (run_sql("DELETE FROM trials WHERE id = 2"), "trial 2 is missing"),
    "a lost problem": (run_sql("DELETE FROM study WHERE key = 'problem'"), "damaged"),
    "a lost table": (run_sql("DROP TABLE trials"), "damaged"),
    "another program's": (run_sql("PRAGMA application_id = 0"), "another program"),
    "newer": (run_sql("PRAGMA user_version = 2"), "format 2.*Upgrade"),
}


@pytest.mark.parametrize("case", DAMAGE)
def test_a_bad_file_is_refused_untouched(case, folder):
    damage, message = DAMAGE[case]
    damage(folder)
    before = digest(folder)
    for load in (pb.Study.open, lambda path: pb.Study(beam(width=(1, 6)), path)):
        with pytest.raises(ValueError, match=message):
            load(folder)
    assert digest(folder) == before


def test_a_flipped_byte_is_refused_or_harmless(folder):
    file, trials = folder / "study.sqlite", pb.Study.open(folder).trials
    data = np.frombuffer(file.read_bytes(), dtype=np.uint8)
    for place in np.flatnonzero(data)[::11]:
        file.write_bytes(data ^ (np.arange(len(data)) == place).astype(np.uint8) * 0x81)
        try:
            assert pb.Study.open(folder).trials == trials
        except ValueError as error:
            assert "not been touched" in str(error)


def test_a_missing_or_replaced_study_is_noticed(folder):
    study = pb.Study.open(folder)
    (folder / "study.sqlite").unlink()
    for act in (study.ask, lambda: pb.Study.open(folder)):
        with pytest.raises(FileNotFoundError, match="no study"):
            act()
    pb.Study(beam(), folder)
    with pytest.raises(ValueError, match="replaced"):
        study.ask()


def test_a_path_must_be_a_folder(folder):
    with pytest.raises(NotADirectoryError, match="must be a folder"):
        pb.Study(beam(), folder / "study.sqlite")


def test_a_study_of_format_1_opens_and_goes_on(tmp_path, monkeypatch):
    """The file is never to be written again: it stands for those that users have."""
    use_climber(monkeypatch)
    shutil.copy(Path(__file__).with_name("format_1.sqlite"), tmp_path / "study.sqlite")
    study = pb.Study.open(tmp_path)
    assert study.seed == 7
    assert study.problem == pb.Problem(
        {
            "width": (1, 5),
            "height": pb.Real(1, 10, log=True),
            "ribs": pb.Integer(2, 8),
            "gauge": pb.Discrete([1, 1.5, 2]),
            "alloy": pb.Categorical(["6061", "7075"]),
        },
        minimize="mass",
        constraints=["stress <= 2", "width <= height"],
    )
    best, worse, excluded, undefined, failed, pending = study.trials
    assert best == study.best
    assert best.params == {"width": 2, "height": 4, "ribs": 3, "gauge": 1.5, "alloy": "7075"}
    assert best.outputs == {"mass": 8, "stress": 1.875, "note": "meshed"}
    assert (worse.feasible, excluded.excluded, pending.state) == (True, True, "pending")
    assert math.isnan(undefined.outputs["mass"])
    assert (undefined.state, failed.state, failed.error) == ("failed", "failed", "mesh failed")
    study.tell(pending, simulate(pending.params))
    study.optimize(simulate, 8)
    assert all(map(is_intact, study.trials[5:]))
    assert len(study.trials) == 8
