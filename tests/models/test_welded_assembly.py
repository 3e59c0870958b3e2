import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pplsbo_ppl import PlackettBurman

ng = pytest.importorskip("ngsolve")
model = pytest.importorskip("models.welded_assembly.model")

FOLDER = Path(model.__file__).parent
BOUNDS = tomllib.loads((FOLDER / "study.toml").read_text())["variables"]


def design(shares):
    return {
        name: low + share * (high - low)
        for (name, (low, high)), share in zip(BOUNDS.items(), shares, strict=True)
    }


CENTRE = design([0.5] * 20)
# Near the optimum: a deep, narrow, thin tube, small plates, and the least weld allowed.
LIGHT = design([0] * 20) | {"s7": 10, "s8": 135, "s12": 80, "s16": 50, "s17": 10, "s20": 40}
UNWELDED = LIGHT | {f"s{i}": 0 for i in range(16, 21)}


@pytest.fixture(scope="module")
def at_centre():
    return model.evaluate(CENTRE)


def test_cost_matches_a_calculation_by_hand():
    params = design([0] * 20) | {"s16": 60, "s19": 40}
    tube = 500 * (75 * 50 - 69 * 44)
    plates = 2 * 3 * (75 * 129 + 20 * 25 - np.pi * 25)
    cuts = 2 * (2 * 95 + 2 * 129 + np.pi * 10)
    welding = 5.5e-3 * (0.32 * (1 + 40 / 100) * 100 + 18)
    expected = 1.5 * 7.85e-6 * (tube + plates) + welding + 5e-3 * (0.03 * cuts + 180)
    assert model.Assembly(params).cost() == pytest.approx(expected)


@pytest.mark.parametrize("params", [LIGHT, CENTRE, design([1] * 20)])
def test_the_tube_follows_thin_walled_beam_theory(params):
    assembly = model.Assembly(params)
    mesh = model.build_mesh(assembly)
    displacement = model.solve(mesh)
    height, width, wall = params["s8"], params["s9"], params["s10"]
    inertia = (width * height**3 - (width - 2 * wall) * (height - 2 * wall) ** 3) / 12
    arm, x = 490 - params["s5"], 200
    stress = 1e4 * (arm - 25) * height / 2 / inertia
    assert model.bending_stress(assembly, displacement) == pytest.approx(stress, rel=0.02)
    bending = 1e4 * x**2 * (3 * arm - x) / (6 * 2e5 * inertia)
    shear = 1e4 * x / (2e5 / 2.6 * 2 * wall * (height - wall))
    sag = -displacement(mesh(x, -height / 2, (width - wall) / 2))[1]
    assert sag == pytest.approx(bending + shear, rel=0.05)


def test_self_weight_alone_gives_the_moment_of_the_masses(monkeypatch):
    monkeypatch.setattr(model, "LOAD", 0.0)
    assembly = model.Assembly(LIGHT)
    mesh = model.build_mesh(assembly)
    moment = 2 * 7.7e-5 * ng.Integrate(ng.IfPos(ng.x - 25, ng.x - 25, 0), mesh)
    expected = moment * 135 / 2 / ((50 * 135**3 - 44 * 129**3) / 12)
    assert model.bending_stress(assembly, model.solve(mesh)) == pytest.approx(expected, rel=0.06)


@pytest.mark.slow
def test_a_finer_mesh_changes_little():
    coarse, fine = model.evaluate(LIGHT), model.evaluate(LIGHT, refinement=2)
    assert coarse["stress"] == pytest.approx(fine["stress"], rel=0.01)
    assert coarse["displacement"] == pytest.approx(fine["displacement"], rel=0.02)


def test_the_coarse_mesh_is_a_little_too_stiff():
    coarse, default = (model.evaluate(LIGHT | {"mesh": mesh}) for mesh in ("coarse", "default"))
    assert coarse["cost"] == default["cost"]
    for name in ("stress", "displacement"):
        assert 0.8 < coarse[name] / default[name] < 0.98


def test_the_study_with_two_meshes_states_the_same_problem():
    one, two = (tomllib.loads((FOLDER / f"{n}.toml").read_text()) for n in ("study", "two_meshes"))
    assert set(two["variables"].pop("mesh")["fidelity"]) < set(model.MESHES)
    assert all(one[key] == two[key] for key in ("minimize", "constraints", "variables"))


@given(
    st.lists(st.sampled_from([0, 1e-9, 1e-3, 0.999, 1]) | st.floats(0, 1), min_size=20, max_size=20)
)
def test_any_design_meshes_to_its_own_volume_without_cracks(shares):
    assembly = model.Assembly(design(shares))
    mesh = model.build_mesh(assembly)

    def area(*rectangles):
        return sum((r.right - r.left) * (r.top - r.bottom) for r in rectangles)

    volume = (
        500 * assembly.wall * (assembly.height + assembly.width - 2 * assembly.wall)
        + assembly.thickness * (area(assembly.lug, assembly.tail) - np.pi * assembly.radius**2)
        + (assembly.thickness + 0.5) * area(*assembly.beads)
        + (assembly.wall + 0.5) * area(*assembly.seams)
    )
    assert ng.Integrate(1, mesh, order=0) == pytest.approx(volume, rel=0.005)
    # A crack would add free faces, and with them one cavity to Euler's count for each.
    welds = len(assembly.seams) + len(assembly.beads)
    assert -welds <= mesh.nv - mesh.nedge + mesh.nface - mesh.ne <= 1


@pytest.mark.parametrize("name", BOUNDS)
def test_every_variable_changes_the_mesh(name):
    low, high = BOUNDS[name]
    moments = ng.CF((1, ng.x, ng.y, ng.z))
    before, after = (
        np.array(ng.Integrate(moments, model.build_mesh(model.Assembly(params)), order=1))
        for params in (CENTRE, CENTRE | {name: low + 0.2 * (high - low)})
    )
    assert np.abs(after - before).max() > 100


def test_a_plate_with_no_weld_hangs_on_its_tacks():
    welded, unwelded = model.evaluate(LIGHT), model.evaluate(UNWELDED)
    assert unwelded["weld_length"] == 0
    assert welded["displacement"] < unwelded["displacement"] < 2 * welded["displacement"]
    assert unwelded["stress"] == pytest.approx(welded["stress"], rel=0.01)


@pytest.mark.slow
def test_every_corner_of_a_plackett_burman_design_evaluates():
    for corner in PlackettBurman().generate(20, np.random.default_rng(0)):
        outputs = model.evaluate(design(corner))
        assert 0.1 < outputs["displacement"] < 10
        assert 15 < outputs["stress"] < 320


def test_without_ngsolve_the_command_says_how_to_install_it(tmp_path):
    (tmp_path / "ngsolve.py").write_text("raise ModuleNotFoundError")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    command = [sys.executable, FOLDER / "model.py", "in.json", "out.json"]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert ended.returncode == 78
    assert 'pip install ".[welded]"' in ended.stderr


@pytest.mark.slow
def test_the_pictures_are_drawn_from_a_status(tmp_path):
    (tmp_path / "status.json").write_text(json.dumps({"best": {"params": LIGHT}}))
    command = [sys.executable, "-m", "models.welded_assembly.pictures", tmp_path / "status.json"]
    subprocess.run([*command, "--to", tmp_path], cwd=FOLDER.parents[1], check=True)
    for name in ("welded_geometry.png", "welded_fields.png"):
        assert (tmp_path / name).stat().st_size > 10_000


def test_the_command_gives_what_the_function_gives(tmp_path, at_centre):
    (tmp_path / "in.json").write_text(json.dumps(CENTRE))
    command = [sys.executable, FOLDER / "model.py", "in.json", "out.json"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert json.loads((tmp_path / "out.json").read_text()) == pytest.approx(at_centre, rel=1e-8)
