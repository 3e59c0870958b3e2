"""Tolerances under a limit on more entries than can have a model."""

import numpy as np
import pandas as pd
import pytest

import pplsbo_ppl as pb


@pytest.mark.slow
def test_the_chance_of_passing_counts_every_entry():
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(12, 400))
    slopes /= np.linalg.norm(slopes, axis=0)

    def stress(designs):
        return 1 + (designs - 1.5) @ slopes

    designs = np.vstack([np.full(12, 1.5), rng.uniform(1, 2, (39, 12))])
    names = [f"t[{at}]" for at in range(12)] + [f"stress[{at}]" for at in range(400)]
    study = pb.Study(
        pb.Problem({"t": pb.Real(1, 2, size=12)}, "sum(t)", ["stress <= 1.08"]), seed=0
    )
    study.add(pd.DataFrame(np.c_[designs, stress(designs)], columns=names))
    found = study.robustness(0.05, design={"t": designs[0].tolist()})
    built = 1.5 + rng.uniform(-0.05, 0.05, (20_000, 12))
    true = (stress(built) <= 1.08).all(axis=1).mean()
    assert found.probability_feasible == pytest.approx(true, abs=0.04)
