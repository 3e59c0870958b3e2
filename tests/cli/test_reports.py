"""The commands that write a page. What the pages say has its own tests."""

import numpy as np
import pytest

from tests.cli.support import pplsbo, write_study


@pytest.fixture
def wings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inputs = np.random.default_rng(0).uniform(size=(40, 4))
    rows = np.column_stack([inputs, 3 * inputs[:, 2] + 0.1 * inputs[:, 0]])
    np.savetxt("wings.csv", rows, delimiter=",", header="x1,x2,x3,x4,Lift", comments="")
    return tmp_path / "wings.csv"


def test_report_prints_only_the_path(tmp_path):
    study, page = write_study(tmp_path), tmp_path / "sent.html"
    assert pplsbo("report", study).out == f"{tmp_path}/wing.results/report.html\n"
    assert pplsbo("report", study, "--to", page).out == f"{page}\n"
    assert "<html" in page.read_text()
    assert "Error" in pplsbo("report", study, "--to", study / "page.html", code=1).err


def test_a_page_never_replaces_the_users_files(wings):
    study = write_study(wings.parent)
    pplsbo("ask", study)
    files = [study, wings, wings.with_name("wing.results") / "study.sqlite"]
    before = [file.read_bytes() for file in files]
    for file in files:
        assert ".html" in pplsbo("report", study, "--to", file, code=2).err
    assert ".html" in pplsbo("analyse", wings, "--outputs", "Lift", "--to", wings, code=2).err
    assert [file.read_bytes() for file in files] == before


def test_analyse_names_a_misspelt_column(wings):
    assert "'Lift'" in pplsbo("analyse", wings, "--outputs", "Lfit", code=1).err


@pytest.mark.slow
def test_analyse_prints_its_findings_and_writes_a_page(wings):
    out = pplsbo("analyse", wings, "--outputs", "Lift", "--inputs", "x*").out
    assert "x3" in out
    assert out.endswith("wings.analysis.html\n")
    assert "x3" in wings.with_name("wings.analysis.html").read_text()
