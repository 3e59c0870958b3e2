"""Studies with cases: what is best, what is kept, and what the search spends."""

import numpy as np
import pandas as pd
import pytest

import pplsbo_ppl as pb

LOADS = {"down": (1, 10), "side": (6, 1), "both": (2, 2), "idle": (1, 1), "gust": (3, 3)}
OPTIMUM = 14.069046  # by SLSQP on the true stresses


def beam(loads=LOADS, minimize="max(mass)", limits=("stress <= 1",), baseline=None, **more):
    cases = pb.Cases({name: {"fx": fx, "fy": fy} for name, (fx, fy) in loads.items()})
    variables = {"b": (1, 5), "h": (1, 10), "load": cases} | more
    return pb.Problem(variables, minimize, limits, baseline=baseline)


def simulate(params):
    b, h = params["b"], params["h"]
    stress = 6 * params["fy"] / (b * h**2) + 6 * params["fx"] / (b**2 * h)
    return {"mass": b * h, "stress": stress}


def rows(b, h, loads=LOADS):
    params = [{"b": b, "h": h, "load": name, "fx": x, "fy": y} for name, (x, y) in loads.items()]
    return [each | simulate(each) for each in params]


def added(study, *designs):
    return study.add(pd.DataFrame([row for design in designs for row in design]))


def worst_stress(params):
    return max(row["stress"] for row in rows(params["b"], params["h"]))


def test_the_first_design_goes_to_every_case_side_by_side():
    study = pb.Study(beam(), seed=0)
    batch = study.ask_batch(5)
    assert [trial.params["load"] for trial in batch] == list(LOADS)
    assert {(trial.params["b"], trial.params["h"]) for trial in batch} == {(3, 5.5)}
    assert batch[1].params == {"b": 3, "h": 5.5, "load": "side", "fx": 6, "fy": 1}
    for trial in batch:
        assert study.best is None
        assert not any(each.feasible for each in study.trials)
        study.tell(trial, simulate(trial.params))
    assert study.best.params == {"b": 3, "h": 5.5}
    assert study.best.outputs["max(mass)"] == 16.5
    assert study.best.outputs["stress"] == {row["load"]: row["stress"] for row in rows(3, 5.5)}
    assert all(trial.feasible for trial in study.trials)


def test_a_design_is_best_only_if_it_holds_in_every_case():
    study = pb.Study(beam())
    unfinished, broken = rows(3, 5)[:-1], rows(2, 6)
    assert broken[0]["stress"] > 1 > broken[3]["stress"]
    added(study, rows(4, 5), unfinished, broken)
    assert study.best.params == {"b": 4, "h": 5}
    (last,) = added(study, rows(3, 5)[-1:])
    assert (study.best.id, study.best.params) == (last.id, {"b": 3, "h": 5})
    study.exclude(6)
    assert study.best.params == {"b": 4, "h": 5}


def test_a_failure_in_one_case_keeps_the_other_results():
    study = pb.Study(beam(), seed=0)
    *others, last = study.ask_batch(5)
    for trial in others:
        study.tell(trial, simulate(trial.params))
    study.fail(last, "no convergence")
    assert [trial.state for trial in study.trials] == ["complete"] * 4 + ["failed"]
    assert study.best is None


def test_a_case_returns_only_the_outputs_that_are_read_in_it():
    study = pb.Study(beam(minimize="mass.idle", limits=["stress.down <= 1"]), seed=0)
    down, side, *rest = study.ask_batch(5)
    with pytest.raises(ValueError, match="names 'stress'"):
        study.tell(down, {"mass": 1.0})
    study.tell(down, {"stress": 0.5})
    for trial in side, *rest:
        assert study.tell(trial, {"mass": 7.0}).state == "complete"
    assert study.best.outputs["mass.idle"] == 7


def test_a_list_under_max_may_differ_in_length():
    study = pb.Study(beam(limits=["max(stress) <= 1"]), seed=0)
    for length, trial in enumerate(study.ask_batch(5), start=2):
        told = study.tell(trial, {"mass": 1.0, "stress": np.linspace(0, 0.9, length)})
        assert told.state == "complete"
    assert len(study.best.outputs["stress"]["gust"]) == 6


def test_a_short_vector_under_a_limit_fails():
    study = pb.Study(beam(), seed=0)
    for length, trial in zip([3, 3, 3, 3, 2], study.ask_batch(5), strict=True):
        told = study.tell(trial, {"mass": 1.0, "stress": [0.5] * length})
    assert told.state == "failed"
    assert study.best is None


def test_the_users_own_designs_go_to_every_case():
    study = pb.Study(beam(baseline={"b": 4, "h": 6}), init=[{"b": 4.1, "h": 7}], seed=0)
    study.enqueue({"b": 2, "h": 9})
    study.enqueue({"b": 2, "h": 8, "load": "gust"})
    sent = [(trial.params["h"], trial.params["load"]) for trial in study.ask_batch(16)]
    every = [[(h, name) for name in LOADS] for h in (9, 6, 7)]
    assert sent == [*every[0], (8, "gust"), *every[1], *every[2]]


def test_a_stored_study_gains_and_loses_a_case(tmp_path):
    added(pb.Study(beam(), tmp_path), rows(3, 5), rows(2, 7))
    assert pb.Study.open(tmp_path).best.params == {"b": 3, "h": 5}
    fewer = {name: load for name, load in LOADS.items() if name != "side"}
    with pytest.warns(UserWarning, match="left out"):
        assert pb.Study(beam(fewer), tmp_path).best.params == {"b": 2, "h": 7}
    more = LOADS | {"ice": (1, 9)}
    study = pb.Study(beam(more), tmp_path)
    assert (study.best, len(study.trials)) == (None, 10)
    added(study, rows(3, 5, {"ice": (1, 9)}))
    assert study.best.params == {"b": 3, "h": 5}


def test_a_budget_too_small_for_one_design_gets_a_warning():
    with pytest.warns(UserWarning, match="5 cases"):
        pb.Study(beam()).optimize(simulate, budget=4)


def test_the_papers_methods_refuse_cases():
    with pytest.raises(ValueError, match="'ppls' cannot take cases"):
        pb.Study(beam(), method="ppls")


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 3])
def test_the_search_skips_the_cases_that_do_not_matter(workers):
    study = pb.Study(beam(), seed=0)
    study.optimize(simulate, budget=50, workers=workers)
    assert study.best.outputs["max(mass)"] == pytest.approx(OPTIMUM, rel=0.01)
    assert worst_stress(study.best.params) <= 1
    table = study.to_dataframe()
    assert len(table.groupby(["b", "h"])) > 15
    assert not table.duplicated(["b", "h", "load"]).any()
    design = {"b": 3.0, "h": 4.8}
    predicted = study.predict(design).iloc[0]
    for row in rows(**design):
        assert predicted[f"stress.{row['load']}_mean"] == pytest.approx(row["stress"], rel=0.1)
    alone = study.predict(design | {"load": "side"}).iloc[0]
    assert alone["stress_mean"] == pytest.approx(predicted["stress.side_mean"], rel=0.01)


@pytest.mark.slow
def test_a_resumed_search_repeats_an_unbroken_one(tmp_path):
    def run(study, count):
        for _ in range(count):
            trial = study.ask()
            study.tell(trial, simulate(trial.params))
        return [trial.params for trial in study.trials]

    run(pb.Study(beam(), tmp_path, seed=1), 17)
    assert run(pb.Study.open(tmp_path), 8) == run(pb.Study(beam(), seed=1), 25)


@pytest.mark.slow
def test_a_new_case_is_tried_on_the_former_best(tmp_path):
    study = pb.Study(beam(), tmp_path, seed=0)
    study.optimize(simulate, budget=35)
    before = study.best.outputs["max(mass)"]
    study = pb.Study(beam(LOADS | {"ice": (1, 4)}), tmp_path)
    study.optimize(simulate, budget=38)
    assert study.best.outputs["max(mass)"] <= before


@pytest.mark.slow
def test_a_small_discrete_space_is_searched_to_its_end():
    study = pb.Study(beam(b=pb.Integer(2, 4), h=pb.Integer(4, 6)), seed=0)
    assert study.optimize(simulate, budget=60).reason == "exhausted"
    assert study.best.params == {"b": 3, "h": 5}
    assert len(study.trials) == 45


@pytest.mark.slow
def test_every_design_on_a_front_holds_in_every_case():
    study = pb.Study(beam(minimize=["max(mass)", "h"]), seed=0)
    study.optimize(simulate, budget=70)
    assert len(study.front) >= 4
    for trial in study.front:
        assert trial.outputs["stress"].keys() == LOADS.keys()
        assert worst_stress(trial.params) <= 1


@pytest.mark.slow
def test_cases_work_with_levels():
    def meshed(params):
        outputs = simulate(params)
        return outputs | {"stress": outputs["stress"] * (1 if params["mesh"] == "fine" else 0.9)}

    study = pb.Study(beam(mesh=pb.Fidelity({"coarse": 1, "fine": 10})), seed=0)
    study.optimize(meshed, budget=30)
    assert study.best.params["mesh"] == "fine"
    assert study.best.outputs["max(mass)"] == pytest.approx(OPTIMUM, rel=0.02)
    assert worst_stress(study.best.params) <= 1


@pytest.mark.slow
def test_the_search_steers_round_a_case_that_fails():
    def fragile(params):
        if params["load"] == "idle" and params["b"] < 3:
            raise RuntimeError("no convergence")
        return simulate(params)

    study = pb.Study(beam(), seed=0)
    study.optimize(fragile, budget=70)
    assert study.best.params["b"] >= 3
    depth = max(np.roots([1, -2 / 3, -20]))  # at which the case "down" binds, with b = 3
    assert study.best.outputs["max(mass)"] == pytest.approx(3 * depth, rel=0.03)


@pytest.mark.slow
def test_a_mean_over_the_cases_is_minimised():
    problem = pb.Problem(
        {"x": (-2, 2), "y": (-2, 2), "point": pb.Cases({f"p{n}": {"at": n / 4} for n in range(5)})},
        "mean(loss)",
    )
    study = pb.Study(problem, seed=0)
    study.optimize(lambda p: {"loss": 1 + (p["x"] - p["at"]) ** 2 + (p["y"] + p["at"]) ** 2}, 60)
    assert study.best.outputs["mean(loss)"] == pytest.approx(1.25, rel=0.005)


def test_a_case_with_no_load_is_not_taken_for_a_failure():
    loads = {"down": (1, 10), "side": (6, 1), "parked": (0, 0)}
    study = pb.Study(beam(loads, minimize="b * h"))
    sizes = np.random.default_rng(0).uniform([2, 4], [5, 10], (12, 2))
    added(study, rows(3, 5, loads), *(rows(b, h, loads) for b, h in sizes))
    assert study.best.outputs["stress"]["parked"] == 0


def test_an_objective_may_be_an_output_on_which_the_cases_agree():
    study = pb.Study(beam(minimize="mass"))
    added(study, rows(3, 5), rows(4, 5))
    assert study.best.outputs["mass"] == 15


@pytest.mark.parametrize("is_uncertain", [False, True])
def test_an_objective_that_differs_by_case_stops_the_run(is_uncertain, tmp_path):
    more = {"wind": pb.Uncertain({"Normal": [0, 1]})} if is_uncertain else {}
    goal = "expected(stress)" if is_uncertain else "stress"
    study = pb.Study(beam(minimize=goal, limits=(), **more), tmp_path, seed=0)
    stop = study.optimize(simulate, budget=30)
    assert stop.reason == "ambiguous"
    assert len(study.trials) <= 10
    with pytest.raises(ValueError, match=r"stress differs by case.*Write max\("):
        _ = study.best
    restated = pb.Study(beam(minimize=f"max({goal})", limits=(), **more), tmp_path)
    assert [trial.state for trial in restated.trials] == ["complete"] * len(study.trials)


def test_bounds_may_be_narrowed_past_an_initial_design_that_was_sent(tmp_path):
    init = [{"b": 4.5, "h": 7}]
    pb.Study(beam(), tmp_path, init=init).ask_batch(5)
    assert not pb.Study(beam(b=(1, 4)), tmp_path, init=init).trials[0].eligible
