"""The paper's welded assembly, reconstructed, by 3-D finite elements. Units are N and mm.

    python model.py INPUT.json OUTPUT.json

A rectangular tube is clamped at one end. An L-shaped plate is welded to each side of the other
end, and the load hangs from the plates' holes. x runs along the tube from the clamp, y up from
its top face, and z outwards from the plane of symmetry. Only the half with z >= 0 is meshed.
"""

import json
import sys
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

try:
    import ngsolve as ng
    from netgen import meshing, occ
except ModuleNotFoundError as error:
    advice = 'This model needs NGSolve. In a clone of pplsbo-ppl, run: pip install ".[welded]"'
    if __name__ == "__main__":
        print(advice, file=sys.stderr)
        sys.exit(78)  # EX_CONFIG: the set-up is at fault, not the design
    raise ModuleNotFoundError(advice) from error

LENGTH = 500.0
LOAD = 1e4
YOUNG = 2e5
POISSON = 0.3
DENSITY = 7.85e-6  # kg/mm³
GRAVITY = 9.81

# Sizes that the reconstruction fixes.
FRONT = LENGTH - 10  # x of the plate's front edge
MARGIN = 14.0  # the least distance from the plate's tail to the tube's top and bottom
HOLE_DROP = 35.0  # from the plate's top edge to the centre of its hole
BEAD = 4.0  # width of a weld
CLEARANCE = 0.5  # between plate and tube, which only welds bridge
TACK = 6.0  # length of a tack weld
SHORTEST = 0.5  # shorter welds, and shorter breaks between welds, are not meshed
CLAMP_ZONE = 25.0  # stress is not read nearer to the clamp, where it is singular

# The elements' order, and the refinement.
MESHES = {"coarse": (1, 1), "default": (2, 1), "fine": (2, 2)}


@dataclass(frozen=True)
class Rectangle:
    left: float
    right: float
    bottom: float
    top: float

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (self.left < x) & (x < self.right) & (self.bottom < y) & (y < self.top)

    def face(self) -> occ.TopoDS_Shape:
        corner = occ.WorkPlane().MoveTo(self.left, self.bottom)
        return corner.Rectangle(self.right - self.left, self.top - self.bottom).Face()


class Assembly:
    """The parts of one design, as seen from the side."""

    def __init__(self, params: dict[str, float]) -> None:
        s = {i: float(params[f"s{i}"]) for i in range(1, 21)}
        self.thickness, self.radius = s[6], s[7]
        self.height, self.width, self.wall = s[8], s[9], s[10]
        self.tube = Rectangle(0, LENGTH, -self.height, 0)
        self.web = Rectangle(0, LENGTH, self.wall - self.height, -self.wall)
        bottom = -MARGIN - min(s[3], self.height - 2 * MARGIN)
        self.lug = lug = Rectangle(FRONT - s[5] - s[2], FRONT, bottom, s[1])
        self.tail = tail = Rectangle(lug.left - s[4], lug.left, bottom, -MARGIN)
        self.hole = (FRONT - s[5], s[1] - HOLE_DROP)

        # The seam joins the plate's inner face to the tube's top; the beads follow its edges.
        seam = _welded(lug.left, FRONT, s[16], s[12] / 155, tacked=True)
        upper = _welded(tail.left, tail.right, s[17], s[13] / 100)
        rear = _welded(bottom, tail.top, s[18], s[14] / 75)
        overhead = _welded(tail.left, FRONT, s[19], s[15] / 255, tacked=True)
        front = _welded(bottom, tail.top, s[20], s[11] / 75)
        self.seams = [Rectangle(*span, 0, BEAD) for span in seam]
        self.beads = [
            *(Rectangle(*span, tail.top, tail.top + BEAD) for span in upper),
            *(Rectangle(tail.left - BEAD, tail.left, *span) for span in rear),
            *(Rectangle(*span, bottom - BEAD, bottom) for span in overhead),
            *(Rectangle(FRONT, FRONT + BEAD, *span) for span in front),
        ]
        self.weld_length = sum(s[i] for i in range(16, 21))
        self.overhead_length = s[19]

    def cost(self) -> float:
        """Material, welding and cutting, at the paper's rates. An overhead weld counts twice."""
        section = 2 * self.wall * (self.height + self.width - 2 * self.wall)
        area = sum((r.right - r.left) * (r.top - r.bottom) for r in (self.lug, self.tail))
        volume = LENGTH * section + 2 * self.thickness * (area - np.pi * self.radius**2)
        outline = 2 * (FRONT - self.tail.left + self.lug.top - self.lug.bottom)
        cut_length = 2 * (outline + 2 * np.pi * self.radius)
        material = 1.5 * DENSITY * volume
        welding = 5.5e-3 * (0.32 * (self.weld_length + self.overhead_length) + 18)
        cutting = 5e-3 * (self.thickness / 100 * cut_length + 180)
        return material + welding + cutting


def _welded(
    start: float, end: float, length: float, position: float, tacked: bool = False
) -> list[tuple[float, float]]:
    """The welded spans of an edge. The weld slides from `start`, at position 0, to `end`, at 1."""
    length = min(length, end - start)
    first = start + position * (end - start - length)
    spans = [(first, first + length)] if length >= SHORTEST else []
    if tacked:
        spans += [(start, start + TACK), (end - TACK, end)]
    joined: list[tuple[float, float]] = []
    for low, high in sorted(spans):
        low = start if low - start < SHORTEST else low
        high = end if end - high < SHORTEST else high
        if joined and low - joined[-1][1] < SHORTEST:
            joined[-1] = (joined[-1][0], max(high, joined[-1][1]))
        else:
            joined.append((low, high))
    return joined


def build_mesh(assembly: Assembly, refinement: int = 1) -> ng.Mesh:
    """Tetrahedra, from one triangulation of the side view swept through each part's thickness.

    Sweeping cannot fail on thin walls or tiny welds, as a volume mesher can.
    """
    side, triangles = _triangulate(assembly, refinement)
    x, y = side[triangles].mean(axis=1).T

    def within(*rectangles: Rectangle) -> np.ndarray:
        return np.any([rectangle.holds(x, y) for rectangle in rectangles], axis=0)

    outside = assembly.width / 2
    plate = within(assembly.lug, assembly.tail, *assembly.beads)
    layers = [  # where each ends, how many elements thick it is, and its triangles
        (outside - assembly.wall, 2, within(assembly.tube) & ~within(assembly.web)),
        (outside, 1, within(assembly.tube, *assembly.seams)),
        (outside + CLEARANCE, 1, within(*assembly.seams, *assembly.beads)),
        (outside + CLEARANCE + assembly.thickness, 1, plate),
    ]
    levels, blocks = [0.0], []
    for end, count, chosen in layers:
        for level in np.linspace(levels[-1], end, count * refinement + 1)[1:]:
            # With its corners in order, a prism is cut so that it matches its neighbours.
            near = np.sort(triangles[chosen], axis=1) + len(side) * (len(levels) - 1)
            prisms = np.hstack([near, near + len(side)])
            blocks += [prisms[:, first : first + 4] for first in range(3)]
            levels.append(level)
    used, tetrahedra = np.unique(np.vstack(blocks), return_inverse=True)
    points = np.column_stack([side[used % len(side)], np.array(levels)[used // len(side)]])

    mesh = meshing.Mesh(dim=3)
    mesh.AddPoints(points)
    mesh.AddElements(3, mesh.AddRegion("steel", dim=3), tetrahedra.astype(np.int32))
    faces = np.vstack([tetrahedra[:, corners] for corners in combinations(range(4), 3)])
    from_hole = np.linalg.norm(points[:, :2] - assembly.hole, axis=1)
    for name, distance in (
        ("clamp", points[:, 0]),
        ("symmetry", points[:, 2]),
        ("hole", from_hole - assembly.radius),
    ):
        on_it = faces[np.all(np.abs(distance[faces]) < 1e-6, axis=1)]
        mesh.AddElements(2, mesh.AddRegion(name, dim=2), on_it.astype(np.int32))
    return ng.Mesh(mesh)


def _triangulate(assembly: Assembly, refinement: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and triangles of the side view, with edges along the outline of every part."""
    hole = occ.WorkPlane().Circle(*assembly.hole, assembly.radius).Face()
    plate = (assembly.lug.face() + assembly.tail.face()).UnifySameDomain() - hole
    parts = [assembly.tube, assembly.web, *assembly.seams, *assembly.beads]
    view = occ.Glue([plate, *(part.face() for part in parts)])
    mesh = occ.OCCGeometry(view, dim=2).GenerateMesh(
        maxh=25 / refinement,
        grading=0.7 / refinement,
        curvaturesafety=1.5 * refinement,
        segmentsperedge=0.5 * refinement,
        closeedgefac=None,
    )
    return mesh.Coordinates().copy(), mesh.Elements2D().NumPy()["nodes"][:, :3] - 1


def stress(displacement: ng.CoefficientFunction) -> ng.CoefficientFunction:
    """The stress tensor, by Hooke's law."""
    strain = ng.Sym(ng.Grad(displacement))
    dilation = POISSON / (1 - 2 * POISSON) * ng.Trace(strain) * ng.Id(3)
    return YOUNG / (1 + POISSON) * (strain + dilation)


def solve(mesh: ng.Mesh, order: int = 2) -> ng.GridFunction:
    """The displacement under self-weight, and half of the load spread over the hole."""
    space = ng.VectorH1(mesh, order=order, dirichlet="clamp", dirichletz="symmetry")
    trial, test = space.TnT()
    energy = ng.InnerProduct(stress(trial), ng.Grad(test)).Compile()
    volume = ng.dx(intrules={ng.TET: ng.IntegrationRule(ng.TET, 2)})  # exact, for straight edges
    stiffness = ng.BilinearForm(energy * volume, symmetric=True, symmetric_storage=True).Assemble()
    traction = LOAD / 2 / ng.Integrate(ng.CF(1) * ng.ds("hole"), mesh)
    force = ng.LinearForm(
        -DENSITY * GRAVITY * test[1] * ng.dx - traction * test[1] * ng.ds("hole")
    ).Assemble()
    displacement = ng.GridFunction(space)
    inverse = stiffness.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    displacement.vec.data = inverse * force.vec
    return displacement


def bending_stress(assembly: Assembly, displacement: ng.GridFunction) -> float:
    """The largest axial stress on the tube's top or bottom face, averaged across its width.

    At a single point the stress would have no limit under refinement, at the toe of a weld.
    """
    skin = 1e-3
    x, y, z = np.meshgrid(
        np.arange(CLAMP_ZONE, LENGTH, 5.0),
        [-skin, skin - assembly.height],
        (np.arange(12) + 0.5) / 12 * assembly.width / 2,
        indexing="ij",
    )
    axial = stress(displacement)[0, 0](displacement.space.mesh(x.ravel(), y.ravel(), z.ravel()))
    return float(np.abs(axial.reshape(x.shape).mean(axis=2)).max())


def evaluate(params: dict[str, Any], refinement: int = 1) -> dict[str, float]:
    """Cost, and the three quantities that the paper limits. `params` may name one of `MESHES`."""
    assembly = Assembly(params)
    order, refinement = MESHES[params["mesh"]] if "mesh" in params else (2, refinement)
    mesh = build_mesh(assembly, refinement)
    displacement = solve(mesh, order)
    # The first coefficients of each component are its values at the vertices.
    at_vertices = [part.vec.FV().NumPy()[: mesh.nv] for part in displacement.components]
    return {
        "cost": assembly.cost(),
        "displacement": float(np.linalg.norm(at_vertices, axis=0).max()),
        "stress": bending_stress(assembly, displacement),
        "weld_length": assembly.weld_length,
    }


if __name__ == "__main__":
    source, target = map(Path, sys.argv[1:])
    target.write_text(json.dumps(evaluate(json.loads(source.read_text()))))
