import pytest

from tests.cli.support import edit, pplsbo, status, write_study


def test_init_never_overwrites(tmp_path):
    (tmp_path / "solver.py").write_text("mine")
    assert "already exists" in pplsbo("init", tmp_path, code=1).err
    assert "is a file" in pplsbo("init", tmp_path / "solver.py", code=1).err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_check_explains_the_study_and_spends_no_budget(tmp_path):
    pplsbo("init", tmp_path)
    out = " ".join(pplsbo("check", tmp_path / "study.toml").out.split())
    assert "plate real from 4.0 to 20.0 on a log scale" in out
    assert "steel one of 'S235', 'S355'" in out
    assert "flange <= 25 * plate known" in out
    assert "deflection <= 12 learnt" in out
    assert "The simulator works" in out
    assert (tmp_path / "study.results/check/output.json").exists()
    assert status(tmp_path)["trials"] == 0


def test_check_tries_an_allowed_design_each_time(tmp_path):
    study = write_study(tmp_path, 'target.write_text(json.dumps({"f": 1, "g": 1 + p["x"]}))')
    edit(study, '"g <= 0.9"', '"g <= 0.9", "x + y <= 0.1"')
    assert "This design breaks g <= 0.9" in pplsbo("check", study).out
    edit(tmp_path / "solver.py", '1 + p["x"]', '0.8 + p["x"] + p["y"] - 1e-9')
    assert "This design is feasible" in pplsbo("check", study).out


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        ('sys.exit("no mesher")', "exit code 1: no mesher"),
        ("sys.exit(75)", "exit code 75"),
        ("""target.write_text('{"f": 1, "G": 2}')""", "Did you mean 'G'"),
        ("""target.write_text('{"f": NaN, "g": 2}')""", "'f' is NaN"),
    ],
)
def test_check_says_why_the_simulator_is_no_use(tmp_path, solver, message):
    assert message in pplsbo("check", write_study(tmp_path, solver), code=1).err


def test_check_without_simulating_still_finds_a_bad_placeholder(tmp_path):
    study = write_study(tmp_path)
    pplsbo("check", study, "--no-simulate")
    assert not (tmp_path / "wing.results").exists()
    edit(study, "{output}", "{ouput}")
    assert "Did you mean {output}" in pplsbo("check", study, "--no-simulate", code=1).err


def test_check_foresees_a_change_that_the_results_cannot_follow(tmp_path):
    study = write_study(tmp_path)
    pplsbo("ask", study)
    stored = (tmp_path / "wing.results/study.sqlite").read_bytes()
    edit(study, "y = [0, 1]", "z = [0, 1]")
    assert "cannot follow" in pplsbo("check", study, code=1).err
    assert (tmp_path / "wing.results/study.sqlite").read_bytes() == stored


def test_check_warns_where_dakotas_order_differs(tmp_path):
    study = write_study(tmp_path)
    edit(study, "[simulator]", '[simulator]\nformat = "dakota"\nresponses = ["f", "g"]')
    assert "Warning" not in pplsbo("check", study, "--no-simulate").err
    edit(study, "x = [0, 1]", "x = { integer = [0, 9] }")
    assert "in the order y, x" in pplsbo("check", study, "--no-simulate").err
    edit(study, "[simulator]", '[simulator]\nconventions = "dakota"')
    assert "Warning" not in pplsbo("check", study, "--no-simulate").err
