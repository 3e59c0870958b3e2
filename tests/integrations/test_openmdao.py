from contextlib import suppress

import numpy as np
import pytest

om = pytest.importorskip("openmdao.api")

from openmdao.test_suite.components.sellar_feature import SellarMDA  # noqa: E402

import pplsbo_ppl as pb  # noqa: E402
from pplsbo_ppl.integrations.openmdao import PPLSDriver  # noqa: E402

SAMPLING = {"init": pb.LatinHypercube(40), "seed": 0}  # these runs fit no model


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def problem_of(*equations, budget=12, driver=None, **shapes):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("model", om.ExecComp(list(equations), **shapes), promotes=["*"])
    problem.driver = PPLSDriver(budget=budget, **SAMPLING, **driver or {})
    return problem, problem.model


def run(problem):
    problem.setup()
    return problem.run_driver(), problem.driver.study


def sellar(driver):
    problem = om.Problem(SellarMDA(), driver, reports=False)
    model = problem.model
    model.add_design_var("x", lower=0, upper=10, ref=10)
    model.add_design_var("z", lower=[-10, 0], upper=[10, 10])
    model.add_objective("obj", ref=30)
    model.add_constraint("con1", upper=0, scaler=0.1)
    model.add_constraint("con2", upper=0)
    problem.setup()
    problem.set_solver_print(-1)
    return problem


@pytest.mark.slow
def test_sellar_reaches_its_known_optimum():
    problem = sellar(PPLSDriver(budget=40, seed=0))
    assert problem.run_driver().success
    assert problem["obj"][0] == pytest.approx(3.18339, rel=0.01)
    assert problem["con1"][0] < 1e-6 and problem["con2"][0] < 0


def test_the_start_comes_first_and_the_best_is_recorded_last():
    problem = sellar(PPLSDriver(budget=10, **SAMPLING))
    problem.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    assert problem.run_driver().success
    problem.cleanup()
    study = problem.driver.study
    cases = om.CaseReader(problem.get_outputs_dir() / "cases.sql").get_cases("driver")
    assert study.trials[0].params == {"x": 1, "z": [5, 2]}
    for case, trial in zip(cases, [*study.trials, study.best], strict=True):
        assert case["z"].tolist() == trial.params["z"]
        assert case["obj"][0] == pytest.approx(trial.outputs["obj"])
    assert problem["z"].tolist() == study.best.params["z"]


@pytest.mark.parametrize(
    ("scaling", "pick"),
    [({"scaler": -1}, max), ({"ref": -5}, max), ({"ref0": 9, "ref": 1}, max), ({"ref": 7}, min)],
)
def test_a_negative_scale_maximises(scaling, pick):
    problem, model = problem_of("f = 3 * x")
    model.add_design_var("x", lower=0, upper=2, adder=5, scaler=-3)
    model.add_objective("f", **scaling)
    _, study = run(problem)
    assert all(
        0 <= t.params["x"] <= 2 and t.outputs["f"] == 3 * t.params["x"] for t in study.trials
    )
    assert problem["f"][0] == pick(trial.outputs["f"] for trial in study.trials)


def test_indices_units_aliases_and_bounds_for_each_entry():
    metres = {"shape": 3, "units": "m"}
    problem, model = problem_of("f = sum(x)", "g = 2 * x", budget=30, x=metres, g=metres)
    model.add_design_var("x", indices=[0, 2], lower=[0, 100], upper=[200, 300], units="cm")
    model.add_objective("f")
    model.add_constraint("g", indices=[1, 2], lower=[-np.inf, 3], upper=[2, 5], alias="g.rest")
    model.add_constraint("g", indices=[0], upper=3000, units="mm", alias="g:first", scaler=-2)
    model.add_constraint("x", indices=[2], lower=1.6)
    _, study = run(problem)
    for trial in study.trials:
        a, c = np.divide(trial.params["x"], 100)
        assert trial.outputs["f"] == pytest.approx(a + 1 + c)
        assert trial.feasible == (a <= 1.5 and 1.6 <= c <= 2.5)
    assert 0 < sum(trial.feasible for trial in study.trials) < 30
    assert study._formulation.unit("x[1]") == "cm" and study._formulation.unit("g.rest") == "m"


@pytest.mark.parametrize("limit", [{"equals": 50}, {"lower": 50, "upper": 50}])
def test_an_equality_holds_to_the_tolerance_after_scaling(limit):
    problem, model = problem_of("f = x", "h = 100 * x", driver={"equality_tolerance": 0.2})
    model.add_design_var("x", lower=0, upper=1)
    model.add_objective("f")
    model.add_constraint("h", **limit, ref=100)
    _, study = run(problem)
    assert [t.feasible for t in study.trials] == [0.3 <= t.params["x"] <= 0.7 for t in study.trials]


def test_only_the_entries_with_equal_bounds_get_the_tolerance():
    options = {"driver": {"equality_tolerance": 0.3}, "x": {"shape": 3}, "h": {"shape": 3}}
    problem, model = problem_of("f = sum(x)", "h = x", budget=30, **options)
    model.add_design_var("x", lower=[0, 0, 1], upper=1)
    model.add_objective("f")
    model.add_constraint("h", lower=[0.5, 0.4, -np.inf], upper=[0.5, 0.9, np.inf])
    _, study = run(problem)
    designs = [trial.params["x"] for trial in study.trials]
    expected = [0.2 <= a <= 0.8 and 0.4 <= b <= 0.9 for a, b, _ in designs]
    assert [trial.feasible for trial in study.trials] == expected and any(expected)


def test_with_nothing_feasible_it_fails_at_the_nearest_design():
    problem, model = problem_of("f = x", "g = x")
    model.add_design_var("x", lower=0, upper=1)
    model.add_objective("f")
    model.add_constraint("g", lower=2)
    result, _ = run(problem)
    assert not result.success and problem["x"][0] == 1


@pytest.mark.parametrize("as_array", [False, True])
def test_several_objectives_give_a_front(as_array):
    problem, model = problem_of("f = x * ones(2)", f={"shape": 2})
    model.add_design_var("x", lower=0, upper=1)
    if as_array:
        model.add_objective("f", scaler=np.array([1, -1]))
    else:
        model.add_objective("f", index=0)
        model.add_objective("f", index=1, alias="lift", scaler=-1)
    result, study = run(problem)
    assert result.success and len(study.front) == 12
    assert problem["x"][0] == min(trial.params["x"] for trial in study.trials)


class Fragile(om.ExplicitComponent):
    """Like a solver, it starts from its last outputs."""

    def initialize(self):
        self.options.declare("error")

    def setup(self):
        self.add_input("x", 0.1)
        self.add_discrete_input("ribs", 2)
        self.add_output("f")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        assert isinstance(discrete_inputs["ribs"], int)
        outputs["f"] = 0 * outputs["f"] + discrete_inputs["ribs"] - inputs["x"]
        if inputs["x"][0] > 0.6:
            outputs["f"] = np.nan
            if self.options["error"]:
                raise self.options["error"]("diverged")


def fragile(error, **options):
    problem = om.Problem(driver=PPLSDriver(budget=12, **SAMPLING, **options), reports=False)
    problem.model.add_subsystem("model", Fragile(error=error), promotes=["*"])
    problem.model.add_design_var("x", lower=0, upper=1)
    problem.model.add_design_var("ribs", lower=1, upper=4)
    problem.model.add_objective("f")
    return problem


@pytest.mark.parametrize("error", [om.AnalysisError, None])
def test_a_failed_analysis_fails_only_its_own_trial(error):
    result, study = run(fragile(error))
    failed = [trial for trial in study.trials if trial.state == "failed"]
    assert result.success and failed == [t for t in study.trials if t.params["x"] > 0.6]
    assert ("diverged" if error else "NaN") in failed[0].error


@pytest.mark.parametrize("error", [om.AnalysisError, None, ZeroDivisionError])
def test_a_failed_run_is_recorded_as_one(error):
    problem = fragile(error)
    problem.model.add_constraint("x", upper=1)
    problem.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    with suppress(ZeroDivisionError):
        run(problem)
    problem.cleanup()
    cases = om.CaseReader(problem.get_outputs_dir() / "cases.sql").get_cases("driver")
    assert {case.success for case in cases} == {0, 1}
    for case, trial in zip(cases, problem.driver.study.trials, strict=False):
        assert case["x"][0] == trial.params["x"]
        assert case.success == (case["x"][0] <= 0.6) == (not case.msg) == np.isfinite(case["f"][0])


class Plies(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("start")

    def setup(self):
        self.add_discrete_input("n", self.options["start"])
        self.add_discrete_output("twice", 2 * self.options["start"])
        self.add_output("f")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        assert np.shape(discrete_inputs["n"]) == np.shape(self.options["start"])
        discrete_outputs["twice"] = 2 * discrete_inputs["n"]
        outputs["f"] = -np.sum(discrete_inputs["n"])


def plies(start, **bounds):
    problem = om.Problem(driver=PPLSDriver(budget=12, **SAMPLING), reports=False)
    problem.model.add_subsystem("model", Plies(start=start), promotes=["*"])
    problem.model.add_design_var("n", **{"lower": 0, "upper": 5, **bounds})
    problem.model.add_objective("f")
    return problem


@pytest.mark.parametrize(
    ("start", "bounds", "fixed"),
    [
        (np.int64(1), {}, 0),
        (np.array([1]), {}, 0),
        (np.array([1, 1]), {}, 0),
        (np.array([1, 1]), {"lower": [0, 1], "upper": [9, 1]}, 0),
        (np.ones((2, 2), int), {}, 0),
        (np.array([1, 3, 1]), {"indices": [0, -1]}, 3),
    ],
)
def test_discrete_integers_of_any_shape(start, bounds, fixed):
    problem = plies(start, **bounds)
    result, study = run(problem)
    assert result.success and len(study.trials) >= 6
    assert all(t.outputs["f"] == -np.sum(t.params["n"]) - fixed for t in study.trials)
    assert np.sum(problem["n"]) == -min(trial.outputs["f"] for trial in study.trials)


def test_a_discrete_array_is_limited_entry_by_entry():
    problem = plies(np.array([1, 1, 1]))
    problem.model.add_constraint("twice", indices=[0, 2], upper=6)
    _, study = run(problem)
    expected = [t.params["n"][0] <= 3 and t.params["n"][2] <= 3 for t in study.trials]
    assert [trial.feasible for trial in study.trials] == expected


def test_a_discrete_variable_of_reals_is_named():
    with pytest.raises(ValueError, match="'n' must be an integer"):
        run(plies(np.array([1.5, 2])))


def test_any_other_error_is_raised_and_the_study_resumes():
    with pytest.raises(ZeroDivisionError, match="diverged"):
        run(fragile(ZeroDivisionError, path="kept"))
    before = pb.Study.open("kept").trials
    assert before[-1].state == "pending"
    problem = fragile(om.AnalysisError, path="kept")
    _, study = run(problem)
    assert study.trials[: len(before) - 1] == before[:-1] and len(study.trials) == 12
    problem.driver.options["budget"] = 14
    assert problem.run_driver().model_evals <= 3
    assert problem.driver.study._formulation.baseline == {"x": 0.1, "ribs": 2}


def test_a_variable_without_bounds_is_named():
    problem, model = problem_of("f = x")
    model.add_design_var("x", lower=0)
    model.add_objective("f")
    with pytest.raises(ValueError, match="'x' needs finite bounds"):
        run(problem)


def wing(driver):
    """The least drag at a given lift, by the twist of a swept wing."""
    from openaerostruct.aerodynamics.aero_groups import AeroPoint
    from openaerostruct.geometry.geometry_group import Geometry
    from openaerostruct.meshing.mesh_generator import generate_mesh

    grid = {"num_y": 9, "num_x": 2, "wing_type": "CRM", "symmetry": True, "num_twist_cp": 4}
    mesh, twist = generate_mesh(grid)
    surface = {"name": "wing", "symmetry": True, "S_ref_type": "wetted", "mesh": mesh}
    surface |= {"twist_cp": twist, "CL0": 0.0, "CD0": 0.015, "k_lam": 0.05, "c_max_t": 0.303}
    surface |= {"t_over_c_cp": np.array([0.15]), "with_viscous": True, "with_wave": False}
    flight = om.IndepVarComp()
    flight.add_output("v", 248.0, units="m/s")
    flight.add_output("alpha", 5.0, units="deg")
    flight.add_output("Mach_number", 0.84)
    flight.add_output("re", 1e6, units="1/m")
    flight.add_output("rho", 0.38, units="kg/m**3")
    flight.add_output("cg", np.zeros(3), units="m")
    problem = om.Problem(driver=driver, reports=False)
    model = problem.model
    model.add_subsystem("flight", flight, promotes=["*"])
    model.add_subsystem("wing", Geometry(surface=surface))
    shared = ["v", "alpha", "Mach_number", "re", "rho", "cg"]
    model.add_subsystem("cruise", AeroPoint(surfaces=[surface]), promotes_inputs=shared)
    model.connect("wing.mesh", ["cruise.wing.def_mesh", "cruise.aero_states.wing_def_mesh"])
    model.connect("wing.t_over_c", "cruise.wing_perf.t_over_c")
    model.add_design_var("wing.twist_cp", lower=-10, upper=15)
    model.add_constraint("cruise.wing_perf.CL", equals=0.5)
    model.add_objective("cruise.wing_perf.CD", scaler=1e4)
    problem.setup()
    return problem


@pytest.mark.slow
def test_a_wing_has_no_more_drag_than_with_gradients():
    pytest.importorskip("openaerostruct")
    reference = wing(om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, disp=False))
    ours = wing(PPLSDriver(budget=35, seed=0))
    assert reference.run_driver().success and ours.run_driver().success
    assert ours["cruise.wing_perf.CL"] == pytest.approx(0.5, abs=1.001e-3)
    assert ours["cruise.wing_perf.CD"] == pytest.approx(reference["cruise.wing_perf.CD"], rel=0.005)


def test_a_declared_stand_in_is_not_the_result():
    problem, model = problem_of(
        "f = -9999.0 * (x > 0.7) + (2 - x) * (x <= 0.7)", driver={"failure_values": [-9999]}
    )
    model.add_design_var("x", lower=0, upper=1)
    model.add_objective("f")
    _, study = run(problem)
    assert 1.3 <= problem["f"][0] == study.best.outputs["f"]
    assert all((t.state == "failed") == (t.params["x"] > 0.7) for t in study.trials)


def loop_of(solver):
    """Return a model whose y is the fixed point of y = gain * y + 1, which is 1 / (1 - gain)."""
    problem = om.Problem(driver=PPLSDriver(budget=12, **SAMPLING), reports=False)
    loop = problem.model.add_subsystem("loop", om.Group(), promotes=["*"])
    loop.add_subsystem("there", om.ExecComp("y = gain * z + 1", gain=-1.0), promotes=["*"])
    loop.add_subsystem("back", om.ExecComp("z = y"), promotes=["*"])
    loop.nonlinear_solver, loop.linear_solver = solver, om.DirectSolver()
    problem.model.add_design_var("gain", lower=-2, upper=0)
    problem.model.add_objective("y")
    return problem


@pytest.mark.parametrize("kind", [om.NonlinearBlockGS, om.NonlinearBlockJac])
def test_a_solver_that_does_not_converge_fails_the_trial(kind):
    _, study = run(loop_of(kind(maxiter=200, iprint=-1)))
    assert {trial.state for trial in study.trials} == {"complete", "failed"}
    for trial in study.trials:
        if trial.error:
            assert "of loop did not converge" in trial.error and trial.params["gain"] < -0.8
        else:
            assert trial.outputs["y"] == pytest.approx(1 / (1 - trial.params["gain"]), rel=1e-4)


def test_a_solver_that_only_misses_a_strict_tolerance_fails_nothing():
    solver = om.NewtonSolver(solve_subsystems=False, maxiter=2, atol=-1, rtol=-1, iprint=-1)
    _, study = run(loop_of(solver))
    assert {trial.state for trial in study.trials} == {"complete"}
