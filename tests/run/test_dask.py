"""A real cluster of worker processes, on loopback."""

import os
from contextlib import suppress

import pytest

import pplsbo_ppl as pb
from tests.run.support import lines, make_study, script, states

distributed = pytest.importorskip("distributed")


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
        import sys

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
