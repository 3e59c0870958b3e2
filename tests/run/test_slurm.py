"""The manual's submit.sh, against stand-ins for SLURM's three commands."""

import os
import re
from pathlib import Path

import pytest

import pplsbo_ppl as pb
from tests.run.support import lines, make_study, states

MANUAL = Path(__file__).parents[2] / "docs/clusters.md"
STAND_INS = {
    "sbatch": 'echo "41;cluster"; shift 3; exec sh "$@"',
    "sacct": "if [ -e lost ]; then echo NODE_FAIL; else echo COMPLETED; fi",
    "scancel": 'echo "$1" > cancelled',
}


@pytest.fixture
def submit(tmp_path, monkeypatch):
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "submit.sh").write_text(re.search(r"(?s)```sh\n(job.*?)```", MANUAL.read_text())[1])

    def submit(job, **options):
        (tmp_path / "job.sh").write_text(job)
        words = ["sh", "{study}/submit.sh", "{study}/job.sh", "{input}", "{output}"]
        study = make_study(tmp_path / "results")
        study.optimize(pb.Command(words, study=tmp_path, **options), budget=1)
        return study

    return submit


def test_a_job_that_lost_its_node_is_submitted_again(submit):
    study = submit('[ -e attempt-1 ] || { touch lost; exit 1; }; echo "f = 2" > "$2"')
    assert study.best.outputs == {"f": 2}


def test_a_job_that_fails_is_a_failed_trial(submit):
    assert "exit code 4" in submit("exit 4").trials[0].error


def test_ending_the_command_cancels_the_job(submit):
    study = submit("sleep 600", timeout=2)
    assert states(study) == ["failed"]
    assert lines(study.path / "trials/0000/cancelled") == ["41"]
