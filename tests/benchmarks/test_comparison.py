import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks import (
    ablations,
    compare,
    fronts,
    peers,
    problems,
    records,
    runs,
    standings,
    studies,
)
from benchmarks.contenders import CONTENDERS
from benchmarks.problems import GROUPS, PROBLEMS, Benchmark

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "benchmarks.md"


def on_a_circle(x):
    """The least of x + y on the unit circle with x >= -0.6 is -1.4. The units are awkward."""
    if x[0] + x[1] > 3:
        return np.full(4, np.nan)
    residual = 1e-2 * (x @ x - 1)
    return np.array([1e6 * x.sum(), 1e4 * (-0.6 - x[0]), residual - 1e-6, -residual - 1e-6])


@pytest.fixture
def circle(monkeypatch):
    benchmark = Benchmark([(-2, 2), (-3, 2)], on_a_circle, -1.4e6, tolerances=(1e-6,))
    monkeypatch.setitem(problems.BUILT_IN, "circle", benchmark)
    return benchmark


def visiting(*designs):
    def optimiser(fun, *_):
        for design in designs:
            fun(np.array(design))

    return optimiser


def record(problem, gaps, seed=0):
    optimum = problems.optimum_of(problem)
    best = [(at, optimum + abs(optimum) * gap / 100) for at, gap in gaps.items()]
    return {"problem": problem, "seed": seed, "best": best, "repeats": 0.1}


def test_the_page_shows_the_recorded_fronts():
    for table in fronts.tables():
        assert table in PAGE.read_text(encoding="utf-8")


def test_the_page_shows_the_recorded_scores():
    assert standings.score_table() in PAGE.read_text(encoding="utf-8")


def test_the_page_shows_the_recorded_ablations():
    assert ablations.table() in PAGE.read_text(encoding="utf-8")


def test_a_run_is_scored_on_feasible_designs_within_its_budget():
    beam = PROBLEMS["stepped_beam30"]
    stout, slim, thin = (np.tile(sizes, 15) for sizes in ([5.0, 65], [4.0, 65], [1.0, 30]))
    run = runs.run(visiting(thin, stout, thin, slim), "stepped_beam30", seed=0, budget=3)
    gaps = runs.gaps(run, budget=3)
    assert gaps[0] == np.inf
    assert gaps[1:] == pytest.approx(100 * (5 * 65 * 500 / beam.optimum - 1))


def test_a_run_counts_its_near_repeats_and_neither_failures_nor_missed_equalities(circle):
    designs = [2, 2], [0, -1.001], [0, -1], [0.0003, -1], [0.0008, -1]
    run = runs.run(visiting(*designs), "circle", seed=0)
    assert run["repeats"] == 1 / 5
    assert run["best"] == [(3, -1e6)]


def test_a_run_that_need_not_be_whole_ends_with_its_full_score(circle):
    run = runs.run(visiting([0, -1], [-0.6, -0.8], [0, 1]), "circle", seed=0, whole=False)
    assert run["evaluations"] == 2
    assert runs.score([run])[1:] == pytest.approx(1)


def test_the_score_is_a_quarter_for_each_target_and_weighs_problems_alike():
    found = [record("g1", {2: 5, 3: 0.005}), record("g1", {}), record("g7", {1: 11, 3: 0.5})]
    assert runs.score(found, budget=3) == pytest.approx([0, 0.0625, 0.5])


def test_the_standings_and_what_is_left_to_run_follow_the_records(monkeypatch, tmp_path):
    monkeypatch.setattr(records, "RESULTS", tmp_path)
    records.append("compare/slsqp", record("hs71", {50: 5, 51: 0.05}))
    assert standings.score_table().splitlines()[2:] == [
        "| Set aside | SLSQP | 1 of 15 | 1 | 0.25 | 0.75 | 10% |"
    ]
    assert standings.gap_table(["hs71", "g7"]).endswith("| hs71 | 0.05 (1) |\n| g7 | – |")
    assert [len(axes.lines) for axes in standings.figure().axes] == [1, 0, 0, 0]
    chosen = compare.chosen(["hs71", "noisy", "noisy_truss10"])
    assert [task[1] for task in compare.missing("slsqp", chosen, 1)] == GROUPS["noisy"]


def test_the_groups_share_no_problem_and_are_listed_without_loading_any():
    assert [len(names) for names in GROUPS.values()] == [15, 32, 25, 2]
    assert len(set(PROBLEMS)) == 74
    code = (
        "import sys; sys.modules['optiprofiler'] = None\n"
        "from benchmarks.problems import PROBLEMS, optimum_of\n"
        "print('cam' in PROBLEMS, optimum_of('cam')); PROBLEMS['cam']"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "True -4.38599478\n"
    assert "pip install --group cutest" in done.stderr


@pytest.mark.skipif(not importlib.util.find_spec("optiprofiler"), reason="needs the cutest group")
def test_a_loaded_problem_agrees_with_its_textbook_formulas():
    hs71, x = PROBLEMS["hs71"], np.array([1.5, 4.0, 3.0, 2.0])
    limited, residuals = hs71.split(hs71(x))
    assert hs71.bounds == [(1, 5)] * 4
    assert limited == pytest.approx([x[0] * x[3] * x[:3].sum() + x[2], 25 - x.prod()])
    assert residuals == pytest.approx([x @ x - 40])


@pytest.mark.parametrize("name", ["cobyla", "cobyqa", "slsqp"])
def test_a_local_peer_solves_a_badly_scaled_problem_and_spends_its_budget(circle, name):
    run = runs.run(CONTENDERS[name].optimiser, "circle", seed=1, budget=60)
    assert run["evaluations"] == 60
    assert abs(runs.gaps(run)[-1]) < 0.02


def test_a_failure_looks_poor_and_infeasible_to_a_peer():
    answers = iter([[1.0, -2.0], [3.0, -1.0], [np.nan, np.nan]])
    simulate = peers.without_failures(lambda _: np.array(next(answers)))
    assert [simulate(None).tolist() for _ in range(3)][-1] == [3, 2]


def test_our_study_gets_an_equality_as_one_output_and_nan_as_a_failure(circle):
    designs = [(2, 2), (0, -1.001), (0, -0.999), (0, -1), (-1, 0)]
    study = studies.build(circle, 0, init=[{"x0": x, "x1": y} for x, y in designs])
    pending = []

    def simulate(params):
        pending.append(sum(trial.state == "pending" for trial in study.trials))
        return studies.named(circle, circle(studies.design_of(params)))

    trials = studies.advance(study, simulate, count=5, batch=4)
    assert pending == [4, 3, 2, 1, 1]
    assert trials[0].state == "failed"
    assert list(trials[1].outputs) == ["f", "g1", "h1"]
    assert [trial.id for trial in trials if trial.feasible] == [study.best.id] == [3]
