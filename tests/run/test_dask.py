"""A real cluster of worker processes, on loopback."""

import os
import subprocess
import sys
from contextlib import suppress
from functools import partial

import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.run.workers import Workers
from tests.run.support import lines, make_study, script, states

distributed = pytest.importorskip("distributed")
CPU_COUNT = pytest.importorskip("dask.system").CPU_COUNT


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_worker_killed_mid_trial_loses_nothing(client, tmp_path):
    def simulate(params):
        with suppress(FileExistsError):
            (tmp_path / "killed").touch(exist_ok=False)
            os.kill(os.getpid(), 9)
        return {"f": params["x"], "jax": int("jax" in sys.modules)}

    study = make_study()
    study.optimize(simulate, budget=5, executor=client)
    assert (tmp_path / "killed").exists()
    assert states(study) == ["complete"] * 5
    assert all(t.outputs == {"f": t.params["x"], "jax": 0} for t in study.trials)


def test_a_solve_outlives_its_worker_and_is_not_repeated(client, tmp_path):
    body = """
        with (here / "calls").open("a") as calls:
            print(trial, file=calls)
        if trial == 0:
            import psutil
            psutil.Process().parent().parent().kill()  # the worker, above the supervisor
            time.sleep(1)
        target.write_text('{"f": 1}')
    """
    study = make_study(tmp_path / "results")
    command = pb.Command([word for word in script(tmp_path, body) if word != "-S"])
    study.optimize(command, budget=3, executor=client)
    assert states(study) == ["complete"] * 3
    assert sorted(lines(tmp_path / "calls")) == ["0", "1", "2"]


def test_a_retry_is_not_answered_from_dasks_memory(client, tmp_path):
    def simulate(params):
        if not (tmp_path / "licence").exists():
            (tmp_path / "licence").touch()
            raise pb.Retry("no licence", wait=0)
        return {"f": 1}

    study = make_study()
    study.optimize(simulate, budget=1, executor=client.get_executor(), retries=1)
    assert states(study) == ["complete"]


def test_a_lost_scheduler_leaves_the_trial_pending(client):
    with distributed.Client(client.scheduler.address, set_as_default=False) as closed:
        executor = closed.get_executor()
    study = make_study()
    assert study.optimize(lambda p: {"f": 1}, budget=2, executor=executor).reason == "unavailable"
    assert states(study) == ["pending"]


@pytest.fixture
def new_cluster(monkeypatch):
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return partial(distributed.LocalCluster, **options)


@pytest.mark.parametrize(
    ("workers", "environment", "expected"),
    [
        (1, {}, CPU_COUNT),
        (2, {}, max(1, CPU_COUNT // 2)),
        (2, {"SLURM_CPUS_PER_TASK": "16"}, 8),
        (1, {"SLURM_CPUS_PER_TASK": "16", "OMP_NUM_THREADS": "1"}, 1),
        (1, {"OMP_NUM_THREADS": "5"}, 5),
    ],
)
@pytest.mark.slow
def test_a_solver_gets_its_workers_share_of_the_cores(new_cluster, workers, environment, expected):
    command = pb.Command(
        ["sh", "-c", "echo f = $OMP_NUM_THREADS; echo mkl = ${MKL_NUM_THREADS:-unset}"],
        output="stdout.log",
    )
    study = make_study()
    with new_cluster(n_workers=0) as cluster, distributed.Client(cluster) as client:
        words = ["-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-dashboard"]
        words += ["--host=127.0.0.1", "--nthreads=1", f"--nworkers={workers}"]
        with subprocess.Popen([sys.executable, *words], env=os.environ | environment) as nanny:
            try:
                client.wait_for_workers(workers, timeout=300)
                study.optimize(command, budget=1, executor=client)
            finally:
                nanny.terminate()
    assert study.best.outputs == {"f": expected, "mkl": "unset"}


@pytest.mark.parametrize(
    ("by_address", "limits"), [(False, {"maximum": 3}), (False, {}), (True, {"maximum": 3})]
)
@pytest.mark.slow
def test_an_adaptive_cluster_grows(new_cluster, tmp_path, by_address, limits):
    def simulate(params):
        import time

        (tmp_path / str(os.getpid())).touch()
        deadline = time.monotonic() + 120
        while len(list(tmp_path.iterdir())) < 3 and time.monotonic() < deadline:
            time.sleep(0.1)
        return {"f": len(list(tmp_path.iterdir()))}

    study = make_study()
    with new_cluster(n_workers=0) as cluster:
        cluster.adapt(minimum=0, **limits)
        target = cluster.scheduler_address if by_address else cluster
        with distributed.Client(target, set_as_default=False) as client:
            study.optimize(simulate, budget=3, executor=client)
    assert [trial.outputs["f"] for trial in study.trials] == [3] * 3


def test_a_fixed_cluster_gets_no_more_designs_than_it_has_threads(client):
    client.wait_for_workers(2, timeout=300)
    assert Workers(None, client).capacity() == 2
