"""The paper's stepped cantilever, by plane-stress finite elements. Units are N and mm.

Three segments share one axis. The left end is clamped, and the beam carries a load at the tip
and its own weight. Both loads are antisymmetric about the axis, so only the upper half is meshed.

Beside the variables `s1` to `s5`, `params` may hold `load`, the load at the tip.
"""

from itertools import combinations, pairwise
from numbers import Real

import numpy as np
from scipy import sparse
from scipy.special import expit

try:
    from skfem import Basis, BilinearForm, ElementQuad2, LinearForm, MeshQuad, condense, solve
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'This model needs scikit-fem. In a clone of pplsbo-ppl, run: pip install ".[cantilever]"'
    ) from error

LENGTH = 500.0
THICKNESS = 5.0
YOUNG = 2e5
POISSON = 0.3
# The paper gives neither load. With these, both of its optima are just feasible.
TIP_LOAD = 120.0
UNIT_WEIGHT = 7.7e-5
# Steps lower than this are levelled, since thinner elements would be ill-conditioned.
THINNEST_LAYER = 1e-3


def evaluate(params: dict[str, float]) -> dict[str, float]:
    """The step cost, as of stock that is cheap in some sizes, and the largest displacement."""
    _, depths = segments(params)
    rate = 0.0963 + expit(100 * (depths[:, None] - [30, 40, 50])) @ [-0.0450, 0.0662, 0.0313]
    return _outputs(params, depths * rate)


def evaluate_periodic(params: dict[str, float]) -> dict[str, float]:
    """The periodic cost, and the largest displacement."""
    _, depths = segments(params)
    return _outputs(params, 0.0513 * depths + 1.38 * np.cos(0.15 * depths) ** 2)


def segments(params: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """The three lengths and the three depths, from the clamp to the tip."""
    lengths = np.array([params["s1"], params["s2"], LENGTH - params["s1"] - params["s2"]], float)
    depths = np.array([params["s3"], params["s4"], params["s5"]], float)
    if not (np.all(lengths > 0) and np.all(depths > 0)):
        raise ValueError(f"Every length and depth must be positive, not {lengths} and {depths}.")
    return lengths, depths


def deflection(
    lengths: np.ndarray, depths: np.ndarray, refinement: int = 1, load: float = TIP_LOAD
) -> float:
    """The largest displacement of any node, with `refinement` times the elements each way."""
    if isinstance(load, bool) or not (isinstance(load, Real) and 0 <= load < np.inf):
        raise ValueError(f"load must be the downward force in N, a number from 0 up, not {load!r}.")
    basis = Basis(_upper_half(lengths, depths, refinement), ElementQuad2(), intorder=4)
    x, y = basis.doflocs
    clamped, on_axis = x == 0, y == 0
    fixed = np.flatnonzero(np.concatenate([clamped | on_axis, clamped]))
    force = np.concatenate([np.zeros(basis.N), -_downward_force(basis, load)])
    displacement = solve(*condense(_stiffness(basis), force, D=fixed))
    return float(np.hypot(*np.reshape(displacement, (2, -1))).max())


def _outputs(params: dict[str, float], prices: np.ndarray) -> dict[str, float]:
    lengths, depths = segments(params)
    load = params.get("load", TIP_LOAD)
    cost = 0.000108 * lengths @ depths + prices.sum()
    return {"cost": float(cost), "deflection": deflection(lengths, depths, load=load)}


def _upper_half(lengths: np.ndarray, depths: np.ndarray, refinement: int) -> MeshQuad:
    """A grid that follows the design and crowds the corners, less the cells outside the beam."""
    joints = np.concatenate([[0], np.cumsum(lengths)])
    tops = depths / 2
    for i, j in combinations(range(3), 2):
        if abs(tops[i] - tops[j]) < THINNEST_LAYER:
            tops[j] = tops[i]
    levels = np.union1d([0], tops)
    grid = MeshQuad.init_tensor(_divide(joints, 7 * refinement), _divide(levels, 3 * refinement))
    x, y = grid.p[:, grid.t].mean(axis=1)
    return grid.restrict(np.flatnonzero(y < tops[np.searchsorted(joints, x) - 1]))


def _divide(breaks: np.ndarray, parts: int) -> np.ndarray:
    """Cut each interval into `parts`, which shrink towards both of its ends."""
    even = np.arange(parts) / parts
    share = even**3 / (even**3 + (1 - even) ** 3)
    return np.concatenate([*(a + (b - a) * share for a, b in pairwise(breaks)), breaks[-1:]])


def _stiffness(basis: Basis) -> sparse.csr_matrix:
    """Plane-stress stiffness for all horizontal unknowns, then all vertical ones.

    Three scalar forms assemble several times faster than one vector form.
    """
    xx = BilinearForm(lambda u, v, _: u.grad[0] * v.grad[0]).assemble(basis)
    yy = BilinearForm(lambda u, v, _: u.grad[1] * v.grad[1]).assemble(basis)
    xy = BilinearForm(lambda u, v, _: u.grad[1] * v.grad[0]).assemble(basis)
    shear = (1 - POISSON) / 2
    coupling = POISSON * xy + shear * xy.T
    blocks = [[xx + shear * yy, coupling], [coupling.T, yy + shear * xx]]
    return THICKNESS * YOUNG / (1 - POISSON**2) * sparse.bmat(blocks, format="csr")


def _downward_force(basis: Basis, load: float) -> np.ndarray:
    """Self-weight, and the tip load spread evenly over the end face."""
    force = THICKNESS * UNIT_WEIGHT * LinearForm(lambda v, _: v).assemble(basis)
    x, y = basis.doflocs
    tip = np.flatnonzero(np.isclose(x, x.max(), rtol=1e-12))
    tip = tip[np.argsort(y[tip])]
    # On a quadratic edge, an even traction falls on the three nodes by Simpson's rule.
    edge_loads = load / 2 * np.diff(y[tip[::2]]) / y[tip[-1]]
    for nodes, share in ((tip[:-1:2], 1 / 6), (tip[1::2], 4 / 6), (tip[2::2], 1 / 6)):
        force[nodes] += share * edge_loads
    return force
