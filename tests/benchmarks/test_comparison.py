from pathlib import Path

import numpy as np
import pytest

from benchmarks import ablations, fronts, runs, standings
from benchmarks.problems import PROBLEMS

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"


def test_the_page_shows_the_recorded_runs():
    for table in [*standings.tables(), *fronts.tables(), ablations.table()]:
        assert table in PAGE.read_text(encoding="utf-8")


def test_a_run_is_scored_on_feasible_designs_within_its_budget():
    beam = PROBLEMS["stepped_beam30"]
    stout, slim, thin = (np.tile(sizes, 15) for sizes in ([5.0, 65], [4.0, 65], [1.0, 30]))

    def optimiser(fun, *_):
        for design in (thin, stout, thin, slim):
            fun(design)

    gaps = runs.gaps(runs.run(optimiser, "stepped_beam30", seed=0, budget=3), budget=3)
    assert gaps[0] == np.inf
    assert gaps[1:] == pytest.approx(100 * (5 * 65 * 500 / beam.optimum - 1))
