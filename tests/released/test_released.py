"""Programs, study files and stored studies from each release. These must never be edited."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.api.study_file import read_study_file


def each(pattern):
    paths = sorted(Path(__file__).parent.glob(f"*/{pattern}"))
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{p.name}")


@pytest.mark.slow
@each("*.py.txt")
def test_a_released_example_runs(path, tmp_path):
    (tmp_path / "example.py").write_bytes(path.read_bytes())
    done = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@each("*.toml")
def test_a_released_study_file_starts_a_study(path):
    file = read_study_file(path)
    assert pb.Study(file.problem, **file.search_options()).ask().eligible


def opened(path, folder):
    shutil.copy(path, folder / "study.sqlite")
    return pb.Study.open(folder)


@each("*.sqlite")
def test_a_released_study_opens_whole(path, tmp_path):
    """The file beside it has the trials as that release gave them."""
    study, then = opened(path, tmp_path), json.loads(path.with_suffix(".json").read_text())
    now = [{key: getattr(trial, key) for key in then["trials"][0]} for trial in study.trials]
    assert json.dumps(now) == json.dumps(then["trials"])  # as text, in which NaN equals NaN
    assert [trial.id for trial in study.front] == then["front"]


@pytest.mark.slow
@each("*.sqlite")
def test_a_released_study_goes_on(path, tmp_path):
    study = opened(path, tmp_path)
    count, trial = len(study.trials), study.ask()
    assert (trial.id, trial.origin, trial.eligible) == (count, "search", True)
    assert "could not be" not in study.report().read_text("utf-8")
