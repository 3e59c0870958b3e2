"""`pplsbo sbatch` and the Dask recipe, on a real SLURM."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.run.slurm import client
from tests.cli.support import ROOT
from tests.run.one_node import ask, cancel_all, one_node
from tests.run.support import make_study, states, wait_for

pytestmark = pytest.mark.slow

# The first attempt writes an unconverged value, waits, and exits with 0 however it is ended.
STOPPABLE = """
[ -e attempt-1 ] && { echo "f = 2" > "$1"; exit; }
trap 'echo "f = 99" > "$1"; exit 0' TERM
touch started
srun sleep 600 &
wait
echo "f = 99" > "$1"
"""


@pytest.fixture(scope="module")
def inside():
    with one_node() as words:
        yield words


@pytest.fixture
def submit(inside, tmp_path):
    """Start a study of one trial, and return a function that waits for it."""

    def submit(body, *flags, head="#!/bin/sh", **options):
        (tmp_path / "job.sh").write_text(f"{head}\n{body}")
        words = ["pplsbo", "sbatch", *flags, "{study}/job.sh", "{output}"]
        study = make_study(tmp_path / "results")
        run = pool.submit(
            study.optimize, pb.Command(words, study=tmp_path, **options), 1, retries=3
        )
        return lambda: run.result(300) and study

    with ThreadPoolExecutor(1) as pool:
        yield submit
        cancel_all()


def running_job(folder):
    wait_for((folder / "results/trials/0000/started").exists)
    wait_for(lambda: re.search(r"(?m)\.0$", ask("squeue", "--steps", "--noheader", "--format=%i")))
    return ask("squeue", "--noheader", "--format=%i")


def first_log(folder):
    return (folder / "results/trials/0000/attempt-1/stderr.log").read_text()


@pytest.mark.parametrize("flags", [(), ["--wait"], ["--array=1-2"]])
def test_a_completed_job_gives_its_result(submit, flags):
    assert submit('sleep 1; echo "f = 2" > "$1"', *flags)().best.outputs == {"f": 2}


def test_a_cancelled_job_that_exits_with_0_is_run_again(submit, tmp_path):
    finish = submit(STOPPABLE)
    ask("scancel", running_job(tmp_path))
    assert finish().best.outputs == {"f": 2}
    assert "ended as CANCELLED" in first_log(tmp_path)


def test_a_job_cancelled_in_the_queue_is_run_again(submit, tmp_path):
    ask("sbatch", "-c32", "-o/dev/null", "--wrap=sleep 600")
    finish = submit('echo "f = 2" > "$1"')
    wait_for(lambda: ask("squeue", "--noheader", "--name=job.sh", "--states=PENDING"))
    ask("scancel", "--name=job.sh")
    ask("scancel", "--name=wrap")
    assert finish().best.outputs == {"f": 2}
    assert "ended as CANCELLED" in first_log(tmp_path)


@pytest.mark.parametrize("partition", ["main", "gentle"])
def test_a_preempted_job_is_run_again(submit, tmp_path, partition):
    finish = submit(STOPPABLE, "-c32", "-p", partition)
    running_job(tmp_path)
    ask("sbatch", "-c32", "-purgent", "-o/dev/null", "--wrap=true")
    assert finish().best.outputs == {"f": 2}
    assert "ended as PREEMPTED" in first_log(tmp_path)


def test_a_job_that_lost_its_node_is_run_again(submit, tmp_path):
    finish = submit(STOPPABLE)
    running_job(tmp_path)
    ask("scontrol", "update", "NodeName=localhost", "State=DOWN", "Reason=test")
    ask("scontrol", "update", "NodeName=localhost", "State=RESUME")
    assert finish().best.outputs == {"f": 2}
    assert "ended as NODE_FAIL" in first_log(tmp_path)


def test_a_job_over_its_time_limit_fails_whatever_it_exits_with(submit, tmp_path):
    finish = submit(STOPPABLE)
    ask("scontrol", "update", f"JobId={running_job(tmp_path)}", "EndTime=now+2")
    assert "ended as TIMEOUT" in finish().trials[0].error


@pytest.mark.parametrize(
    ("body", "error"),
    [
        ("echo negative Jacobian >&2; exit 4", "exit code 4: .*FAILED: negative Jacobian;"),
        ("#SBATCH -e e-%j\nsrun sh -c 'echo no mesh >&2; exit 1'", "FAILED: no mesh;"),
        ("kill -SEGV $$", "by signal 11"),
    ],
)
def test_the_solvers_own_error_reaches_the_trial(submit, body, error):
    assert re.search(error, submit(body)().trials[0].error)


@pytest.mark.parametrize(
    ("head", "message"),
    [
        ("true", "does not look like a batch script"),
        ("#!/bin/sh\n#SBATCH -p absent", "Invalid partition"),
        ("#!/bin/sh\n#SBATCH -t 100:00:00", "PartitionTimeLimit"),
        ("#!/bin/sh\n#SBATCH -t 100:00:00 -p main,short", "PartitionTimeLimit"),
        ("#!/bin/sh\n#SBATCH -N 2", "PartitionNodeLimit"),
        ("#!/bin/sh\n#SBATCH -c 64", "PartitionConfig"),
        ("#!/bin/sh\n#SBATCH -o logs/out", "Make its folder"),
    ],
)
def test_a_job_that_can_never_run_stops_the_run_at_once(submit, tmp_path, head, message):
    with pytest.raises(ValueError, match=message):
        submit("true", head=head)()
    assert states(pb.Study.open(tmp_path / "results")) == ["pending"]
    assert not list(tmp_path.glob("results/trials/0000/attempt-*"))
    assert not ask("squeue", "--noheader")


def test_a_job_that_fits_one_of_its_partitions_is_awaited(submit, tmp_path):
    ask("sbatch", "-c32", "-o/dev/null", "--wrap=sleep 600")
    finish = submit('echo "f = 2" > "$1"', "-t600", "-pmain,short")
    log = tmp_path / "results/trials/0000/stderr.log"
    wait_for(lambda: log.exists() and "is PENDING" in log.read_text())
    [status] = client.statuses(client.Job(ask("squeue", "-h", "--name=job.sh", "--format=%i")))
    assert not client.is_too_long(status, "")
    assert client.runs_any_job("")
    ask("scancel", "--name=wrap")
    assert finish().best.outputs == {"f": 2}
    wait_for(lambda: not client.runs_any_job(""))


def test_ending_the_command_cancels_the_job(submit):
    assert "timed out" in submit("sleep 600", timeout=10)().trials[0].error
    assert ask("squeue", "--noheader", "--format=%T") in ("", "COMPLETING")


def test_the_job_of_a_killed_wrapper_is_ended_before_the_next_starts(submit, tmp_path):
    finish = submit(STOPPABLE)
    job = running_job(tmp_path)
    children = psutil.Process().children(recursive=True)
    next(child for child in children if "sbatch" in child.cmdline()).kill()
    assert finish().best.outputs == {"f": 2}
    assert "JobState=CANCELLED" in ask("scontrol", "show", "job", job)


def test_a_copy_leaves_the_originals_job_alone(submit, tmp_path):
    finish = submit(STOPPABLE)
    job = running_job(tmp_path)
    shutil.copytree(tmp_path / "results", tmp_path / "copy")
    copy = make_study(tmp_path / "copy")
    copy.optimize(pb.Command(["pplsbo", "sbatch", tmp_path / "job.sh", "{output}"]), 1)
    assert copy.best.outputs == {"f": 2}
    assert "JobState=RUNNING" in ask("scontrol", "show", "job", job)
    ask("scancel", job)
    assert finish().best.outputs == {"f": 2}


def test_the_manuals_dask_recipe_grows_and_gives_the_solver_its_cores(inside, tmp_path):
    pytest.importorskip("dask_jobqueue")
    manual = (ROOT / "docs/clusters.md").read_text()
    recipe = re.search(r"(?s)```py\n(from dask_jobqueue.*?)```", manual)[1]
    recipe = recipe.replace("budget=200", "budget=2").replace("64GB", "8GB")
    recipe = recipe.replace("cores=1,", 'cores=1, interface="lo",')
    (tmp_path / "solve.sh").write_text(
        "#!/bin/sh\ntouch ../$SLURM_JOB_ID.job\n"
        'until [ "$(ls ../*.job | wc -l)" = 2 ]; do sleep 1; done\n'
        'echo "f = ${MKL_NUM_THREADS:-$OMP_NUM_THREADS}" > "$2"\n'
    )
    (tmp_path / "solve.sh").chmod(0o755)
    head = "import pplsbo_ppl as pb\nstudy = pb.Study(pb.Problem({'x': (0, 1)}, 'f'), 'results')\n"
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    words = [*inside, sys.executable, "-c", head + recipe]
    subprocess.run(words, cwd=tmp_path, env=environment, check=True, timeout=300)
    assert [t.outputs for t in pb.Study.open(tmp_path / "results").trials] == [{"f": 16}] * 2
