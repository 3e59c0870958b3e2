"""The distinct optima in `status` and the report, from diagnostics as the search leaves them."""

import pplsbo_ppl as pb
from tests.cli.support import pplsbo, status

VARIABLES = {"x": (0, 10), "alloy": pb.Categorical(["a", "<b>"])}
ROWS = [
    (1.0, "a", 100.0),
    (1.5, "a", 99.0),  # near the best
    (3.0, "a", 99.999),  # along its valley
    (8.0, "a", 90.0),
    (8.5, "a", 89.0),  # near the one before
    (1.0, "<b>", 95.0),
    (5.0, "a", 80.0),  # no descent ended here
]


def stored(folder, ends):
    study = pb.Study(pb.Problem(VARIABLES, maximize="f"), folder)
    study.add([dict(zip(["x", "alloy", "f"], row, strict=True)) for row in ROWS])
    with study._store.writing() as connection:
        for entry, end in zip(study._store.entries, ends, strict=False):
            study._store.update(connection, entry, diagnostics={"optimum": end})
    return study


def test_status_lists_each_optimum_once_best_first(tmp_path):
    study = stored(tmp_path, [4, 3, 2, 1, 5])
    found = [(each["id"], each["behind"], each["differs"]) for each in status(tmp_path)["optima"]]
    assert found == [(0, 0, []), (5, 5, ["alloy"]), (3, 10, ["x"])]
    assert "f = 90, 10 (10%) behind, with x = 8 in place of 1" in pplsbo("status", tmp_path).out
    study.exclude(5)
    pb.Study(pb.Problem(VARIABLES, maximize="f", constraints=["f >= 89.5"]), tmp_path).exclude(3)
    assert "optima" not in status(tmp_path)
    assert "Distinct" not in pplsbo("status", tmp_path).out


def test_the_report_lists_them_as_text(tmp_path):
    page = stored(tmp_path, [5]).report().read_text()
    assert "5 (5%) behind, with alloy = &lt;b&gt; in place of a" in page
