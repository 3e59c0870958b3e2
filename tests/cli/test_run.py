import json
import os
import socket

import pytest

import pplsbo_ppl as pb
from tests.cli.support import ROOT, edit, finish, pplsbo, spawn, status, write_study


@pytest.fixture
def report(monkeypatch):
    """Stands in for the page, which has its own tests and needs JAX."""

    def write(study):
        (study.path / "report.html").write_text("")
        return study.path / "report.html"

    monkeypatch.setattr(pb.Study, "report", write)


def test_a_run_shows_progress_and_ends_with_the_best_design_and_the_report(tmp_path, report):
    study = write_study(tmp_path)
    run = pplsbo("run", study)
    best = pb.Study.open(tmp_path / "wing.results").best
    assert "[4/4] trial 3" in run.err
    assert "budget of 4 is spent" in run.err
    assert f"Best feasible design: trial {best.id}" in run.out
    assert f"x  {best.params['x']!r}\n" in run.out
    assert run.out.splitlines()[-1] == f"Report: {tmp_path}/wing.results/report.html"
    again = pplsbo("run", study)
    assert again.out == run.out
    assert "Resuming" in again.err
    assert "[4/4]" not in again.err


@pytest.mark.parametrize("error", [OSError("no room"), RuntimeError("a fault in a plot")])
def test_a_failed_report_does_not_hide_the_result(tmp_path, monkeypatch, error):
    def fail(study):
        raise error

    monkeypatch.setattr(pb.Study, "report", fail)
    run = pplsbo("run", write_study(tmp_path, budget=2))
    assert "Best feasible design" in run.out
    assert "Report:" not in run.out
    assert str(error) in run.err


def test_no_feasible_design_has_its_own_exit_code(tmp_path, report):
    study = write_study(tmp_path, limit=-1, budget=2)
    run = pplsbo("run", study, code=3)
    assert "No feasible design" in run.out
    assert "g <= -1  met by 0 of 2" in run.out
    assert "Report:" in run.out
    assert status(study)["best"] is None


def test_a_solver_that_never_works_is_an_error(tmp_path):
    study = write_study(tmp_path, 'sys.exit("no mesher")', budget=2)
    assert "no mesher" in pplsbo("run", study, code=1).err
    pplsbo("exclude", study, "--all-failed")
    assert status(study)["excluded"] == 2


def test_flags_override_the_file_and_reading_keeps_them(tmp_path):
    study, out = write_study(tmp_path), tmp_path / "else where"
    flags = ["--budget", 3, "--seed", 7, "--method", "pls", "--workers", 2, "--no-report"]
    assert "with pls, seed 7" in pplsbo("run", study, "--out", out, *flags).err
    edit(study, "g <= 0.9", "g <= 2")
    assert status(study, "--out", out)["feasible"] == 3
    assert pb.Study.open(out).seed == 7
    assert not (tmp_path / "wing.results").exists()
    assert "from pls to ppls+" in pplsbo("run", study, "--out", out, "--no-report").err


def test_naming_the_files_method_keeps_its_settings(tmp_path):
    study = write_study(tmp_path, budget=1, search='method = { name = "ppls", draws = 7 }')
    pplsbo("run", study, "--method", "ppls", "--no-report")
    assert pb.Study.open(tmp_path / "wing.results")._proposer.settings.method == pb.PPLS(draws=7)


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (["--method", "pplss"], 1, "Did you mean 'ppls"),
        (["--budgt", "3"], 2, "Did you mean '--budget'"),
        (["--budget", "0"], 2, "--budget"),
        (["--budget", "1e3"], 2, "--budget"),
        (["--budget", "1000000"], 2, "--budget"),
        (["--workers", "100000"], 2, "--workers"),
    ],
)
def test_a_bad_flag_leaves_nothing_behind(tmp_path, flags, code, message):
    run = pplsbo("run", write_study(tmp_path), *flags, code=code)
    assert message in run.err
    assert not run.out
    assert not (tmp_path / "wing.results").exists()


def test_a_budget_is_needed(tmp_path):
    study = write_study(tmp_path)
    edit(study, "budget = 4", "")
    assert "--budget" in pplsbo("run", study, code=1).err


def test_a_run_on_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, host="127.0.0.1", **options) as cluster:
        study = write_study(tmp_path)
        pplsbo("run", study, "--dask", cluster.scheduler_address, "--no-report")
        assert cluster.workers[0].state.executed_count == 4
    assert status(study)["counts"]["complete"] == 4


@pytest.mark.parametrize("address", ["", "scheduler", "no such://127.0.0.1:1"])
def test_a_malformed_dask_address_is_refused(tmp_path, address):
    pytest.importorskip("distributed")
    assert "--dask needs" in pplsbo("run", write_study(tmp_path), "--dask", address, code=1).err


def test_an_absent_dask_scheduler_is_an_error(tmp_path):
    dask = pytest.importorskip("dask")
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        run = pplsbo("run", write_study(tmp_path), "--dask", address, code=1)
    assert f"Could not reach a Dask scheduler at {address}" in run.err


def test_the_demo_ignores_another_python_on_the_path(tmp_path, monkeypatch):
    (tmp_path / "python3").write_text("#!/bin/sh\nexit 9\n")
    (tmp_path / "python3").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    pplsbo("init", "demo")
    pplsbo("run", "demo/study.toml", "--budget", 8, "--no-report")
    assert status("demo")["counts"] == {"complete": 8, "failed": 0, "pending": 0}


@pytest.mark.slow
def test_the_cantilever_from_start_to_report(tmp_path):
    pytest.importorskip("skfem")
    study = ROOT / "models/cantilever/study.toml"
    run = finish(spawn("run", study, "--method", "ppls", "--budget", 14, "--out", tmp_path))
    best = json.loads(finish(spawn("status", tmp_path, "--json")).out)["best"]
    assert best["outputs"]["deflection"] <= 2
    assert f"Best feasible design: trial {best['id']}" in run.out
    assert run.out.endswith(f"Report: {tmp_path}/report.html\n")
    assert "deflection" in (tmp_path / "report.html").read_text()
