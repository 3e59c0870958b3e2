import itertools
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.api.ledger import StudyLedger
from pplsbo_ppl.run.loop import run
from pplsbo_ppl.run.stopping import FIRST_FAILURES, LONG_STREAK
from tests.run.support import make_study, states, wait_for


def bowl(params):
    return {"f": params["x"] ** 2 + params["y"] ** 2}


def scripted(*steps):
    """A simulator that returns or raises each of `steps`, and then repeats the last."""
    remaining = itertools.chain(steps, itertools.repeat(steps[-1]))

    def simulate(params):
        simulate.calls.append(params)
        if isinstance(step := next(remaining), BaseException):
            raise step
        return step

    simulate.calls = []
    return simulate


def test_the_budget_is_a_total_and_progress_goes_to_stderr(capsys):
    study = make_study()
    assert study.optimize(bowl, budget=3, progress=True).reason == "budget"
    study.optimize(bowl, budget=5)
    assert states(study) == ["complete"] * 5
    out, err = capsys.readouterr()
    assert out == ""
    assert "[3/3] trial 2" in err
    assert "trial 3" not in err


def test_one_worker_is_the_calling_thread():
    study = make_study()
    study.optimize(lambda p: {"f": 1, "thread": threading.current_thread().name}, budget=1)
    assert study.best.outputs["thread"] == threading.current_thread().name


def test_free_workers_go_on_while_one_is_slow():
    study, calls = make_study(), itertools.count()

    def simulate(params):
        if next(calls) == 0:
            wait_for(lambda: states(study).count("complete") == 7)
        return bowl(params)

    study.optimize(simulate, budget=8, workers=2)
    assert states(study) == ["complete"] * 8


def test_a_result_is_stored_during_a_slow_proposal():
    study, proposing = make_study(), threading.Event()

    class SlowLedger(StudyLedger):
        def claim(self, budget):
            if len(study.trials) == 1:
                proposing.set()
                wait_for(lambda: states(study) == ["complete"])
            return super().claim(budget)

    ledger = SlowLedger(study._proposer, study._headroom)
    run(ledger, lambda p: proposing.wait(60) and bowl(p), budget=2, workers=2)
    assert states(study) == ["complete"] * 2


def test_an_executor_is_filled_and_left_open():
    study, together = make_study(), threading.Barrier(3, timeout=60)
    with ThreadPoolExecutor(3) as pool:
        study.optimize(lambda p: {"f": together.wait()}, budget=6, executor=pool)
        assert pool.submit(abs, -1).result() == 1
    assert states(study) == ["complete"] * 6


def test_processes_take_a_local_function_and_load_no_jax():
    def simulate(params):
        return {"f": params["x"], "pid": os.getpid(), "jax": int("jax" in sys.modules)}

    study, lock = make_study(), threading.Lock()
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        study.optimize(simulate, budget=2, executor=pool)
        assert study.best.outputs["pid"] != os.getpid()
        assert study.best.outputs["jax"] == 0
        with pytest.raises(ValueError, match="picklable"):
            study.optimize(lambda p: lock.locked(), budget=3, executor=pool)
        assert study.optimize(lambda p: os._exit(1), budget=3, executor=pool).is_error
    assert states(study) == ["complete", "complete", "pending"]


def test_failures_keep_their_reason_and_log(tmp_path):
    study = make_study(tmp_path)
    steps = RuntimeError("mesh failed"), {"f": float("nan")}, SystemExit(3), {"f": 1}
    study.optimize(scripted(*steps), budget=4)
    assert states(study) == ["failed"] * 3 + ["complete"]
    assert "RuntimeError: mesh failed" in study.trials[0].error
    assert "Traceback" in (tmp_path / "trials/0000/stderr.log").read_text()


@pytest.mark.parametrize(("successes", "limit"), [(0, FIRST_FAILURES), (2, LONG_STREAK)])
def test_a_streak_of_failures_stops_and_shows_why(successes, limit, capsys):
    study = make_study()
    simulate = scripted(*[{"f": 1}] * successes, OSError("no mesher"))
    stop = study.optimize(simulate, budget=50, progress=False)
    assert (stop.reason, len(study.trials)) == ("failures", successes + limit)
    assert "no mesher" in capsys.readouterr().err
    assert study.optimize(bowl, budget=20).reason == "budget"


def test_a_retry_runs_the_same_design_and_teaches_nothing():
    study = make_study()
    simulate = scripted(pb.Retry("no licence", wait=0), pb.Retry(wait=0), {"f": 1})
    study.optimize(simulate, budget=1)
    assert simulate.calls == [study.best.params] * 3
    assert states(study) == ["complete"]


@pytest.mark.parametrize("workers", [1, 2])
def test_endless_retries_leave_the_trials_for_the_next_run(workers):
    study = make_study()
    simulate = scripted(pb.Retry("no licence", wait=0))
    stop = study.optimize(simulate, budget=4, retries=2, workers=workers)
    assert stop.reason == "unavailable"
    assert "no licence" in stop.message
    assert set(states(study)) == {"pending"}
    study.optimize(bowl, budget=4)
    assert states(study) == ["complete"] * 4


@pytest.mark.parametrize(("goal", "values"), [("minimize", (3, 2, 1)), ("maximize", (-1, 0, 1))])
def test_the_target_counts_only_feasible_designs(goal, values):
    study = make_study(constraints=["g <= 0"], **{goal: "f"})
    simulate = scripted({"f": 1, "g": 1}, *({"f": value, "g": 0} for value in values))
    assert study.optimize(simulate, budget=20, target=1).reason == "target"
    assert study.optimize(simulate, budget=20, target=1).reason == "target"
    assert len(study.trials) == 4


def test_a_small_space_runs_out():
    study = pb.Study(pb.Problem({"n": pb.Integer(1, 3)}, minimize="f"), init=pb.Sobol(16))
    assert study.optimize(lambda p: {"f": p["n"]}, budget=9, workers=2).reason == "exhausted"
    assert sorted(trial.outputs["f"] for trial in study.trials) == [1, 2, 3]


def test_a_misspelt_output_stops_the_run_and_is_not_simulated_again(tmp_path):
    simulate = scripted({"mass": 2.0})
    with pytest.raises(ValueError, match=r"'mas'.*'mass'"):
        make_study(tmp_path, minimize="mas").optimize(simulate, budget=9)
    corrected = make_study(tmp_path, minimize="mass")
    corrected.optimize(simulate, budget=1)
    assert corrected.best.outputs == {"mass": 2.0}
    assert len(simulate.calls) == 1


def test_an_output_that_is_missing_for_one_design_fails_that_trial():
    study = make_study()
    study.optimize(scripted({"f": 1}, {"other": 2}, {"f": 3}), budget=3)
    assert states(study) == ["complete", "failed", "complete"]


@pytest.mark.parametrize("workers", [1, 3])
def test_an_interrupted_trial_is_run_again_and_counted_once(workers):
    study = make_study()
    with pytest.raises(KeyboardInterrupt):
        study.optimize(scripted({"f": 1}, KeyboardInterrupt(), {"f": 1}), budget=6, workers=workers)
    study.optimize(bowl, budget=6)
    assert states(study) == ["complete"] * 6


@pytest.mark.parametrize(
    "option",
    [
        {"budget": -1},
        {"budget": 2.5},
        {"workers": 0},
        {"workers": 10**6},
        {"target": "low"},
        {"patience": 0},
        {"headroom": 0},
        {"headroom": "1 percent"},
        {"headroom": "nan%"},
        {"retries": -1},
        {"executor": "dask"},
    ],
)
def test_a_bad_option_costs_no_trial(option):
    study = make_study()
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        study.optimize(bowl, **{"budget": 3, **option})
    assert not study.trials


def test_a_function_from_a_notebook_runs_on_threads_and_processes():
    cells = """if True:
        import os
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context
        import pplsbo_ppl as pb

        OFFSET = 2
        def helper(x):
            return x + OFFSET
        def simulate(params):
            return {"f": helper(params["x"]), "pid": os.getpid()}

        study = pb.Study(pb.Problem({"x": (0, 1)}, minimize="f"), init=[0.0, 0.25, 0.5, 1.0])
        study.optimize(simulate, budget=2, workers=2)
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            study.optimize(simulate, budget=4, executor=pool)
        print([(t.outputs["f"], t.outputs["pid"] == os.getpid()) for t in study.trials])
    """  # as in a notebook, __main__ has no file that a worker could import
    printed = subprocess.check_output([sys.executable, "-c", cells], text=True)
    assert printed == "[(2.0, True), (2.25, True), (2.5, False), (3.0, False)]\n"
