"""Programs and study files from each release. Their files must never be edited."""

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
