import pytest

import pplsbo_ppl as pb
from pplsbo_ppl.run import dakota
from pplsbo_ppl.run.outcome import Failure, Mismatch
from tests.run.support import make_study, states


def test_dakota_parameters():
    design = {"n": 3, "x": 0.1, "alloy": "steel"}
    standard = dakota.write_parameters(design, ["f"], 7, aprepro=False)
    assert [line.split() for line in standard.splitlines()] == [
        ["3", "variables"],
        ["3", "n"],
        ["1.0000000000000001e-01", "x"],
        ["steel", "alloy"],
        ["1", "functions"],
        ["1", "ASV_1:f"],
        ["1", "derivative_variables"],
        ["2", "DVV_1:x"],
        ["0", "analysis_components"],
        ["7", "eval_id"],
        ["0", "metadata"],
    ]
    aprepro = dakota.write_parameters(design, ["f"], 7, aprepro=True).splitlines()
    assert aprepro[0] == " " * 20 + "{ DAKOTA_VARS     =                       3 }"
    assert aprepro[3].split() == ["{", "alloy", "=", '"steel"', "}"]


@pytest.mark.parametrize(
    "text", ["1.0\n2.0\n", "1 2", "1.0 obj_fn\n2.0D0 con\n", "2 g\n1 f\n", "1 f\n2 g\n[ 5 6 ]\n"]
)
def test_dakota_results(text):
    assert dakota.read_results(text, ["f", "g"]) == {"f": 1, "g": 2}


@pytest.mark.parametrize(
    ("text", "error"), [("FAIL", Failure), ("1", Failure), ("1 2 3", Mismatch)]
)
def test_dakota_results_that_are_no_result(text, error):
    with pytest.raises(error):
        dakota.read_results(text, ["f", "g"])


@pytest.mark.parametrize(
    "text",
    [
        "1.5 E+03 f\n2 g",
        "1.5 x 10^3\n2",
        "1\u202f500 f\n2 g",
        "g = 2\nf = 1500",
        "f 1500\ng 2",
        "1500 MPa f\n2 mm g",
        "1500 f\n2 con",
        "7 spare\n2 g\n1500 f",
        "1500 2nd_mode\n2 e1",
    ],
)
def test_values_are_read_whole_and_by_their_own_labels(text):
    outputs = dakota.read_results(text, ["f", "g"])
    assert (outputs["f"], outputs["g"]) == (1500, 2)


@pytest.mark.parametrize(
    "text", ["2 g\n1 obj_fn", "2\n1 f", "2 G\n1 F", "1 f\n2 f", "1 f\n2 g\n3 f", "g 2\nobj 1"]
)
def test_labels_that_contradict_their_positions_are_refused(text):
    with pytest.raises(Mismatch, match="label"):
        dakota.read_results(text, ["f", "g"])


@pytest.mark.parametrize(
    "text",
    [
        "1 234.5 f\n2 g",
        "f 1 234.5\ng 2",
        "2 g\n1,234.5 f",
        "2 g\nN/A f",
        "1.5 E3 f\n2 g",
        "1.5 x 1000 f\n2 g",
    ],
)
def test_a_doubtful_value_is_refused(text):
    with pytest.raises((Mismatch, Failure)):
        dakota.read_results(text, ["f", "g"])


def test_two_values_may_share_a_line():
    assert dakota.read_results("1 234.5", ["f", "g"]) == {"f": 1, "g": 234.5}


MIXED = {
    "gauge": pb.Discrete([0.5, 1.5]),
    "alloy": pb.Categorical(["steel", "brass"]),
    "bolts": pb.Discrete([4, 8]),
    "ribs": pb.Integer(1, 5),
    "span": (1, 2),
    "depth": (1, 2),
}


@pytest.mark.parametrize(
    ("options", "order", "derivatives"),
    [
        ({}, list(MIXED), ["1 DVV_1:gauge", "5 DVV_2:span", "6 DVV_3:depth"]),
        (
            {"conventions": "dakota"},
            ["span", "depth", "ribs", "bolts", "alloy", "gauge"],
            ["1 DVV_1:span", "2 DVV_2:depth"],
        ),
    ],
)
def test_the_order_of_the_variables_is_a_choice(tmp_path, options, order, derivatives):
    study = pb.Study(pb.Problem(MIXED, minimize="f"), tmp_path, seed=0)
    study.optimize(driver("echo 1 > $0", **options), budget=1)
    rows = [row.split() for row in (tmp_path / "trials/0000/params.in").read_text().splitlines()]
    assert [name for _, name in rows[1:7]] == order
    assert [" ".join(row) for row in rows if "DVV" in row[1]] == derivatives
    assert states(study) == ["complete"]


def driver(body, **options):
    return pb.Command(["sh", "-c", body, "{output}"], format="dakota", responses=["f"], **options)


@pytest.mark.parametrize(
    ("ending", "state"),
    [
        ("exit 1", "complete"),
        ("exit 254", "complete"),
        ("exit 255", "failed"),
        ("kill -9 $$", "failed"),
        ("rm $0; exit 1", "failed"),
    ],
)
def test_dakotas_reading_of_exit_codes(tmp_path, ending, state):
    study = make_study(tmp_path)
    study.optimize(driver(f"echo 3 > $0; {ending}", conventions="dakota"), budget=1)
    assert states(study) == [state]
    assert study.trials[0].outputs == ({"f": 3} if state == "complete" else {})


def test_by_default_an_exit_code_fails_the_trial_and_points_to_the_choice(tmp_path):
    study = make_study(tmp_path)
    study.optimize(driver("echo 3 > $0; exit 1"), budget=1)
    assert states(study) == ["failed"]
    assert 'conventions = "dakota"' in study.trials[0].error


@pytest.mark.parametrize("conventions", ["dakota", "dakta"])
def test_conventions_need_one_of_dakotas_formats(conventions):
    with pytest.raises(ValueError, match="conventions"):
        pb.Command(["solver"], conventions=conventions)
