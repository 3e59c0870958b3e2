"""Draw the geometry with its variables, and a design's stress and displacement.

    python -m models.welded_assembly.pictures DESIGN.json --to FOLDER

DESIGN.json is an object of s1 to s20, or what `pplsbo status --json` prints.
"""

import argparse
import json
from itertools import combinations
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from models.welded_assembly import model

Point = tuple[float, float]

TUBE, PLATE, WELD = "#dde2e8", "#b9d3ea", "#d1491b"
# A design that leaves room for every label.
SHOWN = (110, 70, 62, 95, 60, 6, 20, 130, 100, 8, 45, 75, 55, 45, 130, 60, 45, 32, 90, 32)
# Towards the right of the page, its top, and the eye.
VIEW = np.array([[0.906, 0.0, -0.423], [-0.145, 0.940, -0.310], [0.397, 0.342, 0.852]])


def draw_geometry() -> Figure:
    assembly = model.Assembly({f"s{i}": value for i, value in enumerate(SHOWN, 1)})
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    figure.suptitle("The welded assembly: a reconstruction from the paper's text and bounds")
    side, end = figure.subplots(1, 2, width_ratios=(600, 200), sharey=True)
    _draw_side(side, assembly)
    _draw_end(end, assembly)
    for axes, title, limits in ((side, "Side", (-25, 575)), (end, "End", (-100, 100))):
        axes.set(aspect="equal", xlim=limits, ylim=(-175, 160))
        axes.set_title(f"{title} view", fontsize=10)
        axes.set_axis_off()
    return figure


def _draw_side(axes: Axes, assembly: model.Assembly) -> None:
    lug, tail, (x, y) = assembly.lug, assembly.tail, assembly.hole
    _box(axes, assembly.tube, TUBE)
    axes.add_patch(Rectangle((-14, -assembly.height - 15), 14, 160, fill=False, hatch="////"))
    xs = (tail.left, tail.left, lug.left, lug.left, lug.right, lug.right)
    ys = (tail.bottom, tail.top, tail.top, lug.top, lug.top, lug.bottom)
    axes.fill(xs, ys, facecolor=PLATE, edgecolor="black", linewidth=0.8)
    axes.add_patch(Circle((x, y), assembly.radius, facecolor="white", edgecolor="black"))
    for weld in (*assembly.seams, *assembly.beads):
        _box(axes, weld, WELD)
    below = y - assembly.radius
    axes.annotate("", (x, below - 26), (x, below), arrowprops={"arrowstyle": "-|>", "color": "k"})
    axes.text(x + 7, below - 15, "load", va="center")
    _measure(axes, "500", (0, -165), (model.LENGTH, -165))
    _measure(axes, "s1", (525, 0), (525, lug.top))
    _measure(axes, "s2", (lug.left, lug.top + 12), (x, lug.top + 12))
    _measure(axes, "s5", (x, lug.top + 12), (lug.right, lug.top + 12))
    _measure(axes, "s3", (tail.left - 60, tail.bottom), (tail.left - 60, tail.top))
    _measure(axes, "s4", (tail.left, 35), (tail.right, 35))
    _measure(axes, "s7", (x, y), (x + 0.87 * assembly.radius, y + 0.5 * assembly.radius), (24, 14))
    upper, rear, _, overhead, _, front = assembly.beads
    for weld, label, (right, up) in (
        (assembly.seams[1], "s16 at s12", (0, 15)),
        (upper, "s17 at s13", (0, 21)),
        (rear, "s18\nat s14", (-24, 0)),
        (overhead, "s19 at s15", (0, -14)),
        (front, "s20\nat s11", (34, 0)),
    ):
        centre = ((weld.left + weld.right) / 2 + right, (weld.bottom + weld.top) / 2 + up)
        axes.text(*centre, label, color=WELD, ha="center", va="center")
    axes.text(
        10, 90, "Red: each weld's length and position.\nThe four short ones are tacks.", color=WELD
    )


def _draw_end(axes: Axes, assembly: model.Assembly) -> None:
    half, height, wall, lug = assembly.width / 2, assembly.height, assembly.wall, assembly.lug
    _box(axes, model.Rectangle(-half, half, -height, 0), TUBE)
    _box(axes, model.Rectangle(wall - half, half - wall, wall - height, -wall), "white")
    for left in (half, -half - assembly.thickness):
        _box(axes, model.Rectangle(left, left + assembly.thickness, lug.bottom, lug.top), PLATE)
    axes.plot([0, 0], [-height - 10, lug.top], "k-.", linewidth=0.6)
    axes.text(0, lug.top + 22, "plane of symmetry", ha="center")
    _measure(axes, "s8", (-half - 28, -height), (-half - 28, 0))
    _measure(axes, "s9", (-half, -165), (half, -165))
    for label, x, y, away in (("s6", half + 6, 60, 22), ("s10", half, -105, 28)):
        axes.annotate(label, (x, y), (x + away, y), va="center", arrowprops={"arrowstyle": "->"})


def _box(axes: Axes, box: model.Rectangle, colour: str) -> None:
    size = (box.right - box.left, box.top - box.bottom)
    edge = colour if colour == WELD else "black"
    axes.add_patch(Rectangle((box.left, box.bottom), *size, fc=colour, ec=edge, linewidth=0.8))


def _measure(axes: Axes, label: str, start: Point, end: Point, shift: Point | None = None) -> None:
    arrow = {"arrowstyle": "<->", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=arrow)
    x, y = np.mean([start, end], axis=0) + (shift or ((-13, 0) if start[0] == end[0] else (0, 9)))
    axes.text(x, y, label, ha="center", va="center")


def draw_fields(params: dict[str, float]) -> Figure:
    """Von Mises stress and displacement, on the half that is modelled."""
    assembly = model.Assembly(params)
    mesh = model.build_mesh(assembly, refinement=2)
    displacement = model.solve(mesh)
    triangles, inside = _surface(mesh)
    points = mesh(*inside.T)
    tensors = model.stress(displacement)(points).reshape(-1, 3, 3)
    deviators = tensors - np.trace(tensors, axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3
    von_mises = np.sqrt(1.5 * np.sum(deviators**2, axis=(1, 2)))
    fields = (
        ("Von Mises stress (N/mm²)", von_mises, 150.0),
        ("Displacement (mm)", np.linalg.norm(displacement(points), axis=1), None),
    )
    seen = triangles @ VIEW.T
    order = np.argsort(seen[:, :, 2].mean(axis=1))
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    figure.suptitle(f"Half of the reconstructed assembly, at a cost of {assembly.cost():.2f}")
    for axes, (label, values, most) in zip(figure.subplots(1, 2), fields, strict=True):
        faces = PolyCollection(seen[order, :, :2], array=values[order], antialiased=False, lw=0)
        faces.set_clim(0, most)
        axes.add_collection(faces)
        axes.autoscale()
        axes.set_aspect("equal")
        axes.set_axis_off()
        extend = "max" if most else "neither"
        figure.colorbar(faces, label=label, location="bottom", shrink=0.7, extend=extend)
    return figure


def _surface(mesh: model.ng.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Small triangles that cover the surface, and for each a point just inside the steel."""
    nodes = mesh.ngmesh.Coordinates()
    tetrahedra = np.sort(mesh.ngmesh.Elements3D().NumPy()["nodes"][:, :4] - 1, axis=1)
    faces = np.vstack([tetrahedra[:, corners] for corners in combinations(range(4), 3)])
    outer, first, counts = np.unique(faces, axis=0, return_index=True, return_counts=True)
    triangles = nodes[outer[counts == 1]]
    centres = nodes[tetrahedra[first[counts == 1] % len(tetrahedra)]].mean(axis=1)
    for _ in range(2):
        a, b, c = triangles.transpose(1, 0, 2)
        ab, bc, ca = (a + b) / 2, (b + c) / 2, (c + a) / 2
        quarters = ((a, ab, ca), (ab, b, bc), (ca, bc, c), (ab, bc, ca))
        triangles = np.concatenate([np.stack(quarter, axis=1) for quarter in quarters])
        centres = np.tile(centres, (4, 1))
    return triangles, 0.99 * triangles.mean(axis=1) + 0.01 * centres


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw the welded assembly.")
    parser.add_argument("design", type=Path, help="a JSON object of s1 to s20, or a study's status")
    parser.add_argument("--to", type=Path, default=Path(), help="the folder for the two pictures")
    arguments = parser.parse_args()
    design = json.loads(arguments.design.read_bytes())
    if "best" in design and not design["best"]:
        parser.error("The study has no feasible design yet.")
    arguments.to.mkdir(parents=True, exist_ok=True)
    params = design["best"]["params"] if "best" in design else design
    draw_geometry().savefig(arguments.to / "welded_geometry.png", dpi=90)
    draw_fields(params).savefig(arguments.to / "welded_fields.png", dpi=90)


if __name__ == "__main__":
    main()
