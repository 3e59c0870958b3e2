import copy
import math
import subprocess
import sys

import numpy as np
import pytest

pytest.importorskip("gest_api")

from gest_api.vocs import VOCS, ContinuousVariable

import pplsbo_ppl as pb
from pplsbo_ppl.integrations.gest import PPLSGenerator

SQUARE = {"variables": {"x": [0, 1], "y": [0, 1]}, "objectives": {"f": "MINIMIZE"}}


def generator(options=None, **vocs):
    """It stays within its initial design, and fits no model."""
    return PPLSGenerator(VOCS(**SQUARE | vocs), seed=0, init=pb.LatinHypercube(40), **options or {})


def test_points_hold_every_kind_of_variable_and_the_constants():
    variables = {
        "x": [-2, 3],
        "gauge": {10, 2.5, 4},
        "alloy": {"steel", "brass"},
        "ribs": ContinuousVariable(domain=[0.5, 4], dtype=int),
        "grid": ContinuousVariable(domain=[1, 2], dtype=(float, (2, 3))),
    }
    gen = generator({"batch_size": 2}, variables=variables, constants={"load": "snow"})
    assert len(gen.suggest()) == 2 and gen.suggest(0) == []
    points = gen.suggest(20)
    assert [point["_id"] for point in points] == list(range(2, 22))
    assert {p["gauge"] for p in points} == {10, 2.5, 4} and {p["ribs"] for p in points} == {
        1,
        2,
        3,
        4,
    }
    assert all(p["load"] == "snow" and p["grid"].shape == (2, 3) for p in points)
    gen.ingest([point | {"f": point["grid"].sum()} for point in points])
    assert gen.study.best.outputs["f"] == min(point["grid"].sum() for point in points)


def test_feasibility_is_the_standards_own():
    limits = {"a:b": ["LESS_THAN", 1], "c": ["GREATER_THAN", 0], "d": ["BOUNDS", 0, 1]}
    gen = generator(constraints=limits, objectives={"f": "MAXIMIZE"}, observables={"note"})
    rng = np.random.default_rng(0)
    results = [
        point
        | dict(zip(limits, rng.choice([0, 0.5, 1], 3), strict=True))
        | {"f": point["x"], "note": 7}
        for point in gen.suggest(20)
    ]
    gen.ingest(results[::-1])
    kept = [all(c.check(r[name]) for name, c in gen.vocs.constraints.items()) for r in results]
    assert [trial.feasible for trial in gen.study.trials] == kept
    assert gen.study.best.outputs["f"] == max(
        r["f"] for r, ok in zip(results, kept, strict=True) if ok
    )
    assert gen.study.best.outputs["note"] == 7


def test_several_objectives_give_a_front():
    gen = generator(objectives={"f": "MINIMIZE", "g": "MAXIMIZE", "h": "MINIMIZE"})
    points = gen.suggest(10)
    gen.ingest([point | {"f": point["x"], "g": point["y"], "h": 1} for point in points])
    beaten = {p["_id"] for p in points for q in points if q["x"] < p["x"] and q["y"] > p["y"]}
    assert {trial.id for trial in gen.study.front} == set(range(10)) - beaten


def test_results_come_back_as_tables_leave_them():
    gen = generator()
    single, unnamed, moved, undefined, crashed = gen.suggest(5)
    gen.ingest(
        [
            {key: np.float32(value) for key, value in single.items()} | {"f": 1},
            unnamed | {"_id": math.nan, "f": 2},
            moved | {"x": 0.123, "f": 3},
            undefined | {"f": math.nan},
            crashed | {"xopt_error": True, "xopt_error_str": "Traceback\nOSError: no mesh\n"},
            {"x": 0.5, "y": 0.5, "f": 4},
            {"x": 0.6, "y": 0.5, "f": math.nan},
        ]
    )
    trials = gen.study.trials
    complete = {t.id: t.outputs["f"] for t in trials if t.state == "complete"}
    assert complete == {0: 1, 1: 2, 5: 3, 6: 4}
    assert trials[2].excluded and trials[5].params["x"] == 0.123
    assert [t.id for t in trials if t.state == "failed"] == [3, 4, 7]
    assert trials[4].error == "OSError: no mesh"


def test_a_vector_of_constraints_from_here_and_from_elsewhere():
    variables = {"x": ContinuousVariable(domain=[0, 1], dtype=(2,))}
    gen = generator(variables=variables, constraints={"g": ["LESS_THAN", 0.5]})
    points = [{"x": np.array([0.1, 0.2])}, {"x": [0.1, 0.7]}, *gen.suggest(8)]
    gen.ingest([point | {"f": 1.0, "g": np.array(point["x"])} for point in points])
    assert [t.feasible for t in gen.study.trials] == [
        max(t.params["x"]) < 0.5 for t in gen.study.trials
    ]
    assert len(gen.study.trials) == 10


@pytest.mark.parametrize("number", [1, -1, 0.5, "a"])
def test_an_unknown_id_is_refused_and_nothing_is_stored(number):
    gen = generator()
    point = gen.suggest(1)[0] | {"f": 1}
    with pytest.raises(ValueError, match="no point with the _id"):
        gen.ingest([point, point | {"_id": number}])
    assert gen.study.trials[0].state == "pending"


def test_too_many_points_are_refused_and_none_is_lost():
    gen = generator(variables={"n": {1, 2, 3}})
    with pytest.raises(ValueError, match="3 untried designs left"):
        gen.suggest(4)
    assert sorted(point["n"] for point in gen.suggest(2) + gen.suggest(1)) == [1, 2, 3]


def test_a_resumed_generator_first_suggests_what_never_came_back(tmp_path):
    first = generator({"path": tmp_path})
    points = first.suggest(3)
    first.ingest([points[1] | {"f": 1}])
    again = generator({"path": tmp_path}).suggest(3)
    assert again[:2] == [points[0], points[2]] and again[2]["_id"] == 3


def test_a_copy_goes_on_alike():  # Xopt works on a copy
    gen = generator()
    gen.ingest([gen.suggest(1)[0] | {"f": 1}])
    assert copy.deepcopy(gen).suggest(2) == gen.suggest(2)


def test_default_values_are_the_baseline():
    gen = generator(variables={"x": ContinuousVariable(domain=[0, 1], default_value=0.25)})
    assert gen.suggest(1) == [{"x": 0.25, "_id": 0}]


@pytest.mark.parametrize(
    ("vocs", "message"),
    [
        ({"objectives": {}}, "needs an objective"),
        ({"objectives": {"f": "EXPLORE"}}, "'f' must be MINIMIZE or MAXIMIZE"),
        ({"variables": {"x": [0, 1], "wind": "CONTEXTUAL"}}, "'wind' is contextual"),
        ({"variables": {"x": [0, math.inf]}}, "Variable 'x'"),
    ],
)
def test_what_it_cannot_search_is_refused(vocs, message):
    with pytest.raises(ValueError, match=message):
        generator(**vocs)


ENSEMBLE = """
from gest_api.vocs import VOCS
from libensemble import Ensemble
from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs

from pplsbo_ppl.integrations.gest import PPLSGenerator


def simulate(point, **_):
    return {"f": point["x"] ** 2 + point["y"] ** 2, "g": point["x"] + point["y"]}


if __name__ == "__main__":
    vocs = VOCS(
        variables={"x": [-2, 2], "y": [-2, 2]},
        objectives={"f": "MINIMIZE"},
        constraints={"g": ["GREATER_THAN", 1]},
    )
    generator = PPLSGenerator(vocs, seed=0, path="results")
    Ensemble(
        sim_specs=SimSpecs(simulator=simulate, vocs=vocs),
        gen_specs=GenSpecs(generator=generator, vocs=vocs, batch_size=2),
        alloc_specs=AllocSpecs(alloc_f=only_persistent_gens),
        exit_criteria=ExitCriteria(sim_max=24),
        libE_specs=LibeSpecs(nworkers=2, comms="local", final_gen_send=True),
    ).run()
"""


@pytest.mark.slow
def test_libensemble_finds_the_optimum(tmp_path):
    pytest.importorskip("libensemble")
    (tmp_path / "ensemble.py").write_text(ENSEMBLE)
    command = [sys.executable, "ensemble.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    study = pb.Study.open(tmp_path / "results")
    assert sum(trial.state == "complete" for trial in study.trials) == 24
    assert study.best.outputs["f"] == pytest.approx(0.5, rel=0.02)


def test_a_declared_stand_in_fails_its_trial():
    source = generator({"failure_values": [-9999]})
    source.ingest(
        [point | {"f": f} for point, f in zip(source.suggest(2), (-9999, 3), strict=True)]
    )
    assert [trial.state for trial in source.study.trials] == ["failed", "complete"]
