"""A set-up that would give wrong results stops the run, and the remedy that is named works."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.run.redaction import without_paths
from pplsbo_ppl.run.units import differ, leading_unit
from pplsbo_ppl.run.watch import presence
from pplsbo_ppl.store.holder import Holder
from tests.run.support import make_study, states


def shell(line, **options):
    return pb.Command(["sh", "-c", line], output="stdout.log", **options)


def test_workers_may_not_read_their_results_through_one_link(tmp_path):
    (tmp_path / "out").touch()
    rules = {"f": {"file": "out", "pattern": "f ="}}
    words = ["sh", "-c", "echo f = {x} > out"]
    linked = pb.Command(words, links=["out"], outputs=rules, study=tmp_path)
    study = make_study(tmp_path / "results")
    with ThreadPoolExecutor(2) as pool:
        for options in ({"workers": 2}, {"executor": pool}):
            with pytest.raises(ValueError, match="shares out through a link"):
                study.optimize(linked, 2, **options)
    assert not study.trials
    study.optimize(linked, 2)
    copied = pb.Command(words, templates=["out"], outputs=rules, study=tmp_path)
    study.optimize(copied, 4, workers=2, stale="keep")
    assert [trial.outputs["f"] for trial in study.trials] == [t.params["x"] for t in study.trials]


def test_bare_numbers_stop_the_run_until_a_rule_picks_one(tmp_path):
    study = make_study(tmp_path, ["stress <= 110"])
    line = "echo f = 1; echo stress = 95.2 180.7"
    with pytest.raises(ValueError, match=r"95\.2 180\.7.*needs brackets"):
        study.optimize(shell(line), 1)
    assert states(study) == ["pending"]
    study.optimize(shell(line, outputs={"stress": {"pattern": "stress ="}}), 1)
    assert study.best.outputs["stress"] == 95.2


@pytest.mark.parametrize(
    ("form", "rules"), [("{}", None), ("[{}, 1]", None), ("{}", {"m": {"pattern": "m ="}})]
)
def test_a_unit_may_not_change_between_trials_or_runs(form, rules, tmp_path):
    light, heavy = f"m = {form.format(900)} g", f"m = {form.format(1.2)} kg (dry)"
    command = shell(f"[ {{id}} = 0 ] && echo '{light}' || echo '{heavy}'", outputs=rules)
    for _ in range(2):
        study = make_study(tmp_path, minimize="max(m)" if "[" in form else "m")
        with pytest.raises(ValueError, match="'m' in kg, but in g for trial 0"):
            study.optimize(command, 2)
        assert states(study) == ["complete", "pending"]
    study.exclude(0)
    study.optimize(command, 2)
    assert study.best.id == 1


def test_a_printed_unit_must_be_the_declared_one(tmp_path):
    def run(unit):
        problem = Formulation({"x": (0, 1)}, "stress", units={"stress": unit, "time": "s"})
        study = pb.Study(problem, tmp_path / "results")
        line = "echo >> {study}/calls; echo stress = 95 N/mm2; echo time = 3 ms"
        study.optimize(shell(line, study=tmp_path), 1)
        return study.best.outputs["stress"]

    with pytest.raises(ValueError, match="in N/mm2, but `units` has it in ksi"):
        run("ksi")
    assert run("MPa") == 95
    assert (tmp_path / "calls").read_text() == "\n"


@pytest.mark.parametrize(
    ("printed", "declared", "is_other"),
    [
        *((text, "MPa", False) for text in ("N/mm²", "N mm^-2", "N / mm**2", "MPA", "at node 4")),
        *((text, "mm", False) for text in ("in element 4", "min of 3", "[mm] at the tip", "")),
        *((text, "mm", True) for text in ("in", "m (node 3)", "[cm]", "µm, converged")),
        ("kN m", "kNm", False),
        ("N*mm", "N·m", True),
        ("kg per m", "g/mm", False),
        ("kg/m3", "g/cm^3", True),
        ("W/m2/K", "W/m²·°C", False),
        ("K", "°C", True),
        ("deg C", "°C", False),
        ("lb", "lbf", False),
        ("mV", "V", True),
        ("kg", "bags", False),
    ],
)
def test_only_known_units_of_different_sizes_contradict(printed, declared, is_other):
    assert differ(leading_unit(printed), declared) == is_other


@settings(derandomize=True)
@given(st.text("Nmkg/*^-.·° 124GfC(", max_size=70))
def test_no_text_contradicts_itself(text):
    assert not differ(leading_unit(text), leading_unit(text))


@pytest.mark.parametrize(
    ("variable", "word", "is_refused"),
    [
        (pb.Real(1, 3), "{t:.1f}", True),
        (pb.Real(1, 3), "{t:8.2f}", False),
        (pb.Real(1, 3), r"\{t:.1f}", False),
        (pb.Real(1, 3, step=0.1), "{t:.1f}", False),
        (pb.Real(1, 3, step=0.25), "{t:.1f}", True),
        (pb.Real(1, 3, size=2), "{t:.1f|,}", True),
        (pb.Real(1, 3, size=2), "{t[1]:.2g}", True),
        (pb.Real(1e-9, 1e-3, log=True), "{t:f}", True),
        (pb.Real(1e-9, 1e-3, log=True), "{t:.2e}", False),
        (pb.Discrete([0.75, 1.5, 2]), "{t:.1f}", True),
        (pb.Integer(1, 9), "{t:.0f} {t:d}", False),
        (pb.Categorical(["steel", "oak"]), "{t:.3}", False),
        (pb.Real(1, 3), "{t/2}", True),
        (pb.Real(1, 3, size=2), "{t[0] * 2:.3f}", True),
        (pb.Real(1, 3), ".param t={t} w={t/2}", False),
        (pb.Real(1, 3), "{input} {t/2}", False),
        (pb.Real(1, 3), "{print t}", False),
    ],
)
def test_the_solver_must_get_the_design_that_is_stored(variable, word, is_refused):
    study = pb.Study(Formulation({"t": variable}, "f"))
    command = pb.Command(["sh", "-c", "echo f = 1", word], output="stdout.log")
    if is_refused:
        with pytest.raises(ValueError, match=r"The command has \{t"):
            study.optimize(command, 1)
        assert not study.trials
    else:
        command._refuse_mistakes(study._formulation, is_parallel=False)


def test_python_warns_of_dakotas_order_too(capsys):
    study = pb.Study(Formulation({"n": pb.Integer(1, 5), "x": (0, 1)}, "f"))
    words = ["sh", "-c", "echo 1 > {output}"]
    study.optimize(pb.Command(words, format="dakota", responses=["f"]), 1)
    assert "in the order x, n" in capsys.readouterr().err


@pytest.mark.parametrize("is_alive", [True, False])
def test_a_run_on_another_machine_is_waited_out_or_left_alone(is_alive, tmp_path, monkeypatch):
    study = make_study(tmp_path)
    run = presence.Run(Holder(tmp_path).mark | {"host": "node7"}, 9, 2, 0.0, time.time())
    presence.announce(tmp_path, run)
    later = replace(run, seen=run.seen + (1 if is_alive else -presence.SILENCE))
    monkeypatch.setattr(presence.time, "sleep", lambda _: presence.announce(tmp_path, later))
    if is_alive:
        with pytest.raises(ValueError, match="A run on node7 is using"):
            study.optimize(lambda params: 1.0, 1)
    else:
        study.optimize(lambda params: 1.0, 1)
    assert len(study.trials) == (0 if is_alive else 1)


@pytest.mark.parametrize(
    ("message", "passed_on"),
    [
        ("no https://ann:hun@ter2@host.invalid/x", "no https://…@host.invalid/x"),
        (
            "GET 'https://host.invalid/a?sig=abc&se=1' failed",
            "GET 'https://host.invalid/a?…' failed",
        ),
        ("DB_PASSWORD=hunter2 solve", "DB_PASSWORD=… solve"),
        ("{'api_key': 'a b', 'n': 3}", "{'api_key': …, 'n': 3}"),
        ("Command ['cfd', '--token', 'abc'] died", "Command ['cfd', '--token', …] died"),
        ("cfd --license-key abc -n 4", "cfd --license-key … -n 4"),
        ("Authorization: Bearer abc.def", "Authorization: Bearer …"),
        ("Unexpected token: ENDDATA on pass = 3", None),
        ("wrong password for 27000@node4", None),
    ],
)
def test_secrets_are_cut_from_what_is_passed_on(message, passed_on):
    assert without_paths(message) == (passed_on or message)
