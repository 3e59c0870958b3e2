"""Reading a colleague's study runs none of its code, and what is passed on holds no paths."""

import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.run.redaction import without_paths
from tests.cli.support import edit, finish, pplsbo, spawn

STUDY = """
minimize = "mass"
constraints = ["stress <= 3"]
[variables]
x = [1, 5]
[simulator]
function = "model.py:solve"
[search]
surrogate = {}
"""
MODEL = """
import pathlib
pathlib.Path(__file__).with_name("ran").touch()
def line(inputs, outputs=None, test_inputs=None):
    from tests.surrogate.models import linear
    return linear(inputs, outputs, test_inputs)
alias = line
"""


@pytest.fixture(params=['"model.py:alias"', '{ mass = "model.py:alias" }'])
def theirs(tmp_path, request):
    (tmp_path / "study.toml").write_text(STUDY.format(request.param))
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "old.csv").write_text("x,mass,stress\n2,4,1\n")
    return tmp_path


def test_only_commands_that_search_or_simulate_run_a_studys_code(theirs):
    def read():
        for words in (["status"], ["export"], ["check", "--no-simulate"], ["report"]):
            pplsbo(words[0], theirs, *words[1:])

    read()
    pplsbo("add", theirs, theirs / "old.csv")
    pplsbo("exclude", theirs, 0)
    read()
    edit(theirs / "study.toml", "<= 3", "<= 2")
    read()
    assert not (theirs / "ran").exists()
    assert "default model stands in" in (theirs / "study.results/report.html").read_text()
    with pytest.raises(ValueError, match="alias"):
        pb.Study.open(theirs / "study.results").ask()

    pplsbo("report", theirs, "--own-surrogate")
    assert (theirs / "ran").exists()
    assert "default model stands in" not in (theirs / "study.results/report.html").read_text()


def test_telling_runs_no_code_and_keeps_the_surrogates_stored_name(theirs):
    pplsbo("ask", theirs)
    (theirs / "ran").unlink()
    edit(theirs / "study.toml", "<= 3", "<= 2")
    (theirs / "new.csv").write_text("id,mass,stress\n0,4,1\n")
    pplsbo("tell", theirs, theirs / "new.csv")
    assert not (theirs / "ran").exists()
    with pytest.raises(ValueError, match=r"\(line\)"):
        pb.Study.open(theirs / "study.results").ask()


def test_status_loads_no_jax_for_a_surrogate(theirs):
    code = "import sys; from pplsbo_ppl.cli.main import main; main(); print('jax' in sys.modules)"
    assert finish(spawn("status", theirs, python=("-c", code))).out.endswith("False\n")


def test_pages_and_exports_hold_no_paths_even_after_a_move(tmp_path):
    home = tmp_path / "Secret client; phase 2"
    problem = pb.Problem({"x": (0, 1)}, "y", baseline={"x": 0.5})
    study = pb.Study(problem, home / "wing", seed=0)
    study.optimize(pb.Command(["sh", "-c", "echo \"no '$PWD/a.inp' in /Secret/b\"; exit 1"]), 1)
    assert str(home) in study.trials[0].error
    shown = [(home / "wing/progress.html").read_text(), study._repr_html_()]
    with pytest.raises(ValueError, match="Cannot start"):
        study.optimize(pb.Command([home / "solver"]), 2)
    shown.append((home / "wing/progress.html").read_text())
    study.tell(1, {"y": 1, "plot": "/Secret/plots/a.png"})
    moved = shutil.copytree(home / "wing", tmp_path / "moved")
    shown += [pb.Study.open(moved).report().read_text(), pplsbo("export", moved).out]
    for text in shown:
        assert "Secret" not in text and str(tmp_path) not in text
        assert "logs in trials/0000" in text


def test_an_export_keeps_choices_that_are_paths(tmp_path):
    choices = ["/data/steel/card", "/data/brass/card"]
    pb.Study(pb.Problem({"card": pb.Categorical(choices)}, "y"), tmp_path).ask_batch(2)
    assert {row["card"] for row in pplsbo("export", tmp_path).rows} == set(choices)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ('File "/srv/a b/model.py", line 3', 'File "…/model.py", line 3'),
        ("No such file: '/srv/R&D: new/a.inp'", "No such file: '…/a.inp'"),
        ("copy /srv/a/b to /srv/c/d failed", "copy …/b to …/d failed"),
        ("cannot open /srv/a.inp for read/write", "cannot open …/a.inp for read/write"),
        ("/opt/Acme Corp (x86)/bin/ccx: not found", "…/ccx: not found"),
        (r"at C:\Users\o'neil\OneDrive - Acme\a.inp.", "at …/a.inp."),
        (r"'C:\\runs\\wing\\trials\\0003\\a.log'", "'trials/0003/a.log'"),
        (r"\\server\share\a.inp is locked", "…/a.inp is locked"),
        ("PATH=/usr/bin:/opt/x/bin cc -I/srv/x/include", "PATH=…/bin:…/bin cc -I…/include"),
        ("see file:///srv/x/a.html, node:/srv/x/b", "see …/a.html, node:…/b"),
        ("\x1b[1m/srv/x/a.f90:12: Reading.../srv/x/b", "\x1b[1m…/a.f90:12: Reading...…/b"),
        ("cannot write to /home/someone", "cannot write to ~"),
        ("cannot write to (/home/someone).", "cannot write to (~)."),
        ("exit code 1; logs in /a: b/trials/0012. Try", "exit code 1; logs in trials/0012. Try"),
    ],
)
def test_a_path_is_cut_to_its_last_name(message, expected):
    assert without_paths(message) == expected


@pytest.mark.parametrize(
    "message",
    [
        "3 kg/m/s at 1/2/2026, (a+b)/c/d, a / b / c",
        "see https://example.org/errors/12",
        "../mesh/a.inp, ./run/a and trials/0003/a.log",
        "'/SOLU' is not valid in /PREP7",
        "/PREP7 must come before /SOLU",
    ],
)
def test_other_text_stays(message):
    assert without_paths(message) == message


@given(
    st.lists(st.text("aé7.@+_-(", min_size=1) | st.just("My wing 2"), min_size=1),
    st.sampled_from(["/", "C:\\", "\\\\"]),
    st.sampled_from(["{}", "in {}.", "'{}'", "({}:3)", "--deck={} -v", "a\n{}\nb", "[{}, 2]"]),
)
def test_no_folders_name_is_left(folders, root, form):
    path = root + root[-1].join([*folders, "deck.inp"])
    assert without_paths(form.format(path)) == form.format("…/deck.inp")
