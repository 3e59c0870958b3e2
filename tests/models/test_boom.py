"""The CalculiX study, run with the real solver."""

import math
import shutil
from pathlib import Path

import pytest

import pplsbo_ppl as pb
from models.boom.mesh import mesh
from pplsbo_ppl.api.study_file import read_study_file
from tests.cli.support import pplsbo, status

HOME = Path(__file__).parents[2] / "models" / "boom"
needs_ccx = pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")


def test_the_mesh_is_the_one_that_the_script_writes():
    assert (HOME / "mesh.inp").read_text() == mesh()


@needs_ccx
def test_the_baseline_agrees_with_beam_theory(tmp_path):
    file = read_study_file(HOME / "study.toml")
    study = pb.Study(file.problem, tmp_path)
    study.optimize(file.simulator(), budget=1)
    outputs = study.trials[0].outputs
    length, width, depth, wall, young, load = 1200, 80, 120, 5, 70000, 4000
    area = 2 * wall * (width + depth)
    upright = wall * depth**2 * (depth + 3 * width) / 6
    sideways = wall * width**2 * (width + 3 * depth) / 6
    shearing = load * length / (young / 2.66 * 2 * depth * wall)
    assert outputs["mass"] == pytest.approx(2.7e-6 * area * length)
    bending = load * length**3 / (3 * young * upright)
    assert outputs["deflection"] == pytest.approx(bending + shearing, rel=0.02)
    first = 1.875**2 / (2 * math.pi * length**2) * math.sqrt(young * sideways / (2.7e-9 * area))
    assert outputs["modes"][0] == pytest.approx(first, rel=0.03)
    # The integration points lie 0.577 of the way from an element's centre to its edges.
    arm, y, z = length - 300 - 50 * 0.423, 0.577 * width / 2, (depth + 0.577 * wall) / 2
    in_second_top = load * arm * z / upright + 600 * arm * y / sideways
    assert outputs["axial"][1] == pytest.approx(in_second_top, rel=0.02)
    assert len(outputs["stress"]) == 12


@needs_ccx
@pytest.mark.slow
def test_the_study_finds_a_light_boom(tmp_path):
    assert "The simulator works" in pplsbo("check", HOME, "--out", tmp_path).out
    pplsbo("run", HOME, "--out", tmp_path, "--budget", 35)
    found = status(tmp_path)
    assert found["counts"]["complete"] == 35
    outputs = found["best"]["outputs"]
    assert outputs["mass"] < 3.1 and min(outputs["modes"]) >= 85 and max(outputs["stress"]) <= 110
    assert (tmp_path / "report.html").exists()
