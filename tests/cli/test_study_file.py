import pytest
from hypothesis import given
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.api.study_file import MAX_FILE_BYTES, StudyFileError, read_study_file
from pplsbo_ppl.problem.formulation import Formulation

WING = """\
minimize = "mass"
constraints = ["deflection <= 2", "web <= 0.5 * flange"]

[variables]
flange = [20, 70]
web = [4, 30]
damping = { range = [1e-4, 1.0], log = true }
ribs = { integer = [2, 8] }
gauge = { values = [1.0, 1.5, 2.0] }
alloy = { choices = ["6061", "7075"] }
span = 3.5

[simulator]
command = ["python3", "{study}/solver.py", "{input}", "{output}"]
timeout = 3600

[search]
budget = 100
seed = 0
"""
COMMAND = 'command = ["python3", "{study}/solver.py", "{input}", "{output}"]'


def read(folder, text, encoding="utf-8"):
    (folder / "wing.toml").write_text(text, encoding=encoding)
    file = read_study_file(folder / "wing.toml")
    file.simulator()
    return file


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_gives_the_same_problem_as_python(tmp_path, encoding):
    file = read(tmp_path, "# σ\n" + WING, encoding)
    variables = {
        "flange": (20, 70),
        "web": (4, 30),
        "damping": pb.Real(1e-4, 1, log=True),
        "ribs": pb.Integer(2, 8),
        "gauge": pb.Discrete([1.0, 1.5, 2.0]),
        "alloy": pb.Categorical(["6061", "7075"]),
        "span": (3.5, 3.5),
    }
    assert file.problem == Formulation(
        variables, "mass", ["deflection <= 2", "web <= 0.5 * flange"]
    )
    assert (file.study_options, file.run_options) == ({"seed": 0}, {"budget": 100})


def test_every_option_reaches_the_study_or_the_run(tmp_path):
    options = """
        method = { name = "ppls", draws = 1000 }
        latent_dim = 2
        acquisition = { name = "ucb", gamma = 2 }
        inference = "svi"
        init = { name = "pbd", extra = 3 }
        noisy = true
        workers = 4
        target = 1.5
        patience = 20
    """
    file = read(tmp_path, WING.replace("timeout = 3600", "retries = 2") + options)
    assert file.study_options == {
        "seed": 0,
        "method": pb.PPLS(draws=1000),
        "latent_dim": 2,
        "acquisition": pb.UCB(gamma=2),
        "inference": pb.SVI(),
        "init": pb.PlackettBurman(extra=3),
        "noisy": True,
    }
    wanted = {"budget": 100, "workers": 4, "target": 1.5, "patience": 20, "retries": 2}
    assert file.run_options == wanted
    assert pb.Study(file.problem, **file.study_options).ask().id == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("minimize", "minimise", "'minimise'. Did you mean 'minimize'"),
        ("[search]", "[serch]", "'serch'. Did you mean 'search'"),
        ("[search]", "[[search]]", "search must be a section"),
        ("budget", "budgt", "'search.budgt'. Did you mean 'budget'"),
        ("timeout", "time_out", "'simulator.time_out'. Did you mean 'timeout'"),
        ("seed = 0", "timeout = 5", r"'search.timeout'. Move it under \[simulator\]"),
        ("seed = 0", 'maximize = "lift"', "'search.maximize'. Move it above"),
        ('minimize = "mass"', "", "Name one objective"),
        ('"mass"', '["mass", 2]', "minimize must be an output's name"),
        ('"deflection <= 2"', "2", "constraints must be a list of texts"),
        ("deflection <= 2", "deflection =< 2", "deflection =< 2"),
        ("[20, 70]", "[70, 20]", "variables.flange: The bounds are reversed"),
        ("[20, 70]", "[20, 45, 70]", "variables.flange: .*values"),
        ("[20, 70]", '"20, 70"', "variables.flange: .*pair of bounds"),
        ("[20, 70]", "[20, inf]", "variables.flange: .*finite"),
        ("[20, 70]", "[20, 70", r"not valid TOML.*line 6"),
        ("flange = ", "wing.flange = ", 'variables.wing: .*dot needs "quotes"'),
        ("range =", "rnage =", "variables.damping: .*Did you mean 'range'"),
        ("log = true", 'log = "yes"', "variables.damping: log must be true or false"),
        ("integer = [2, 8]", "integer = [2, 8], values = [1]", "variables.ribs: .*exactly one"),
        ("[2, 8]", "[2.5, 8]", "variables.ribs: .*whole number"),
        ("budget = 100", 'budget = "100"', "search.budget must be a number"),
        ("budget = 100", "budget = 10000000", "search.budget is over the limit"),
        ("seed = 0", "seed = -1", "search.seed must be at least 0"),
        ("seed = 0", 'method = "plss"', "search.method: .*Did you mean 'pls'"),
        ("seed = 0", 'method = { name = "ppls", draw = 1 }', "search.method: .*'draws'"),
        ("seed = 0", "latent_dim = 50", "search.latent_dim: "),
        ("seed = 0", 'init = "sobel"', "search.init: .*Did you mean 'sobol'"),
        ("seed = 0", "init = [{ flnge = 1 }]", "search.init: .*Did you mean 'flange'"),
        ("3600", '"1h"', "simulator.*timeout must be a number of seconds"),
        (COMMAND, 'command = "solver in out"', "simulator.*command must be a list"),
        (COMMAND, 'function = "model.py"', 'simulator.*function must look like "model.py:'),
        (COMMAND, 'function = "model.py:f"', "simulator.*model.py, which is not a file"),
        (COMMAND, "", "simulator.*command = "),
        ("timeout = 3600", 'function = "m.py:f"', "simulator.command cannot be given with"),
    ],
)
def test_a_mistake_names_its_file_and_key(tmp_path, old, new, message):
    with pytest.raises(StudyFileError, match=f"wing.toml: .*{message}"):
        read(tmp_path, WING.replace(old, new, 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * (MAX_FILE_BYTES + 1), "Too many bytes"),
        ("[variables]\n" + "".join(f"x{n} = [0, 1]\n" for n in range(5001)), "Too many variables"),
        ("a = " + "[" * 100_000, "nested too deeply"),
        ("a." * 500_000 + "a = 1", "nested too deeply"),
        ("", r"needs a \[variables\]"),
    ],
    ids=["bytes", "variables", "lists", "keys", "empty"],
)
def test_limits(tmp_path, text, message):
    with pytest.raises(StudyFileError, match=message):
        read(tmp_path, text)


def test_another_encoding_is_refused_by_line(tmp_path):
    with pytest.raises(StudyFileError, match="Line 2 is not UTF-8"):
        read(tmp_path, "\n# 20 °C\n" + WING, "latin-1")


ODD = ["true", "-1", "1e400", "nan", '""', '"x"', "[]", "[[]]", "[{}]", "{}", "{ name = [] }"]
KEYS = {
    "variables": ["x", "x.range", "x.integer", "x.values", "x.choices"],
    "simulator": ["templates", "links", "output", "format", "responses", "retry_codes", "retries"],
    "search": ["method", "latent_dim", "acquisition", "inference", "init", "noisy", "target"],
}


@given(st.sampled_from([*ODD, "1979-05-27", "[1979-05-27]", "9" * 400]))
def test_no_value_gives_anything_but_a_plain_refusal(tmp_path_factory, value):
    folder = tmp_path_factory.mktemp("odd")
    for section, keys in KEYS.items():
        for key in keys:
            try:
                read(folder, WING.replace(f"[{section}]\n", f"[{section}]\n{key} = {value}\n"))
            except StudyFileError as error:
                assert key.partition(".")[0] in str(error).partition("wing.toml")[2]
