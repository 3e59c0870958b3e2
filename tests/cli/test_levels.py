"""What the commands show of a study with levels of fidelity."""

import json

from tests.cli.support import edit, pplsbo, status, write_study
from tests.run.support import script


def study_with(folder, stress):
    solver = script(folder, f'target.write_text(json.dumps({{"f": p["x"], "stress": {stress}}}))')
    (folder / "study.toml").write_text(f"""
        minimize = "f"
        constraints = ["stress <= 5"]
        simulator = {{ command = {json.dumps(solver)} }}
        [variables]
        x = [0, 1]
        mesh = {{ fidelity = {{ coarse = 1, fine = 4 }} }}
        [search]
        init = [{{ x = 0.1, mesh = "coarse" }}, {{ x = 0.2, mesh = "fine" }}]
        target = 0.25
    """)
    return folder


def test_check_tries_each_level(tmp_path):
    study = study_with(tmp_path, '[1, 2 if p["mesh"] == "coarse" else 9]')
    out = pplsbo("check", study).out
    assert "coarse (cost 1), fine (cost 4)" in out
    assert out.index("This design is feasible") < out.index("This design breaks stress <= 5")
    assert "breaks" not in pplsbo("check", study, "--level", "coarse").out
    assert "Did you mean 'coarse'" in pplsbo("check", study, "--level", "course", code=1).err


def test_check_finds_a_vector_that_follows_the_mesh(tmp_path):
    study = study_with(tmp_path, '[1] * len(p["mesh"])')
    assert "6 numbers at one level, and 4 numbers" in pplsbo("check", study, code=1).err


def test_the_budget_is_shown_in_fractions(tmp_path):
    study = study_with(tmp_path, "[1, 2]")
    err = pplsbo("run", study, "--budget", 9, "--no-report").err
    assert "[0.25/9] trial 0" in err and "[1.25/9] trial 1" in err
    assert [(each["level"], each["spent"]) for each in status(study)["levels"]] == [
        ("coarse", 0.25),
        ("fine", 1),
    ]
    page = (study / "study.results" / "progress.html").read_text()
    assert (
        "1.25 of the budget of 9 is spent. 2 trials have finished (1 at coarse, 1 at fine)." in page
    )


def test_a_study_that_a_papers_method_searched_can_be_read_once_it_has_levels(tmp_path):
    study = write_study(tmp_path, budget=2)
    pplsbo("run", study, "--method", "pls", "--no-report")
    levels = 'mesh = { fidelity = { coarse = 1, fine = 4 }, existing = "fine" }'
    edit(study, "y = [0, 1]", f"y = [0, 1]\n{levels}")
    assert [each["spent"] for each in status(study)["levels"]] == [0, 2]
