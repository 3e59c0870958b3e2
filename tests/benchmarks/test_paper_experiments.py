from itertools import chain
from pathlib import Path

import numpy as np
import pytest

from benchmarks import records
from benchmarks.paper import figures, first_basis, results
from benchmarks.paper.cases import Case, Run, perform
from benchmarks.paper.examples import EXAMPLES
from benchmarks.paper.plan import EXPERIMENTS
from benchmarks.paper.tables import TABLES

PAGE = Path(__file__).parents[2] / "docs" / "reproduction.md"


@pytest.fixture
def no_records(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "RESULTS", tmp_path)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_page_shows_every_planned_run(name):
    groups = results.groups(EXPERIMENTS[name])
    assert sum(len(group.curves) for group in groups) == len(EXPERIMENTS[name])
    assert TABLES[name](groups) in PAGE.read_text(encoding="utf-8")


@pytest.mark.parametrize("name", figures.FIGURES)
def test_each_figure_is_drawn_and_shown(name, tmp_path):
    figures.draw(name, results.groups(EXPERIMENTS[name]), tmp_path)
    (image,) = tmp_path.iterdir()
    assert f"images/{image.name}" in PAGE.read_text(encoding="utf-8")


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_models_still_give_the_recorded_results(name):
    if name == "welded":
        pytest.importorskip("ngsolve")
    record = next(r for r in records.load(results.NAME) if r["case"]["example"] == name)
    outputs = EXAMPLES[name].evaluate(np.array(record["design"]))
    np.testing.assert_allclose(outputs, record["outputs"], rtol=0.02, atol=1e-3)
    assert outputs[0] == pytest.approx(record["best"][-1][1], abs=1e-3)


def test_the_scatter_is_judged_on_seeds_of_its_own():
    others = chain(*(runs for name, runs in EXPERIMENTS.items() if name != "scatter"))
    assert {run.case.seed for run in others}.isdisjoint(
        run.case.seed for run in EXPERIMENTS["scatter"]
    )


def test_a_run_is_repeated_only_to_take_it_further(no_records):
    case = Case("illustrative", "random", seed=999)
    for budget in (40, 40, 30, 60):
        results.complete([Run(case, budget)])
    short, long = records.load(results.NAME)
    assert (short["evaluations"], long["evaluations"]) == (40, 60)
    np.testing.assert_array_equal(Run(case, 40).curve(short), Run(case, 40).curve(long))


def test_a_run_stops_at_its_target_and_a_miss_is_counted(no_records):
    case = Case("illustrative", "random", seed=999)
    evaluation, lowest = perform(Run(case, 100))["best"][-1]
    reached, missed = Run(case, 100, lowest + 1e-4), Run(case, 100, lowest - 1e-4)
    results.complete([reached])
    assert records.load(results.NAME)[0]["evaluations"] == evaluation
    assert results.groups([reached])[0].iterations == [evaluation - 27]
    assert not results.groups([missed])
    results.complete([missed])
    assert results.groups([missed])[0].iterations == [np.inf]


def test_only_a_screening_design_and_the_outputs_reveal_the_two_variables():
    def share(start, method):
        rows = first_basis.first_rows(first_basis.STARTS[start], first_basis.REDUCERS[method], 0)
        return np.sum(rows**2) / 2

    assert share("Plackett-Burman", "PLS") > 0.99
    assert share("Latin hypercube", "PLS") < 0.7
    assert share("Latin hypercube", "PCA") < 0.3


def cantilever_group(method, *bests):
    """Runs of three iterations from a start of two, given their incumbents."""
    run = Run(Case("step, 40 N", method, 0), 5, target=7.0)
    found = [{"start": 2, "best": best} for best in bests]
    return results.Group(run.case, np.array([run.curve(r) for r in found]), found, run.target)


def test_a_miss_ranks_last_and_two_misses_are_ranked_by_cost():
    ours = cantilever_group("ppls", [[1, 6.0]], [[1, 9.0], [4, 5.0]], [[2, 8.0]])
    chance = cantilever_group("random", [[1, 6.5]], [[1, 9.0]], [[2, 8.5]])
    row = TABLES["scatter"]([ours, chance]).splitlines()[-1]
    assert row == "| step, 40 N | 2 (1) |  | – (2) | 7.00 | 8.50 | 2 of 3 |"
