"""Moving a design onto the known constraints, which have values but no gradients.

`excess` maps designs (n, dim) to (n, k) numbers that are at most zero where a constraint holds.
"""

from collections.abc import Callable

import numpy as np

from pplsbo_ppl.problem.cube import Cube
from pplsbo_ppl.problem.variables import Categorical

Excess = Callable[[np.ndarray], np.ndarray]

STEP = 1e-7  # of the finite differences
MARGIN = 1e-10  # aim this far inside, so that the user's own arithmetic agrees
NEWTON_STEPS = 40
NUDGES = 8  # single steps on a grid, after each Newton step
GENERATIONS = 60
OFFSPRING = 64


def slopes(cube: Cube, excess: Excess, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the excess (k,) at a snapped design, and its finite differences (k, dim).

    A discrete or stepped variable's slope is a secant, since only its own values are decoded.
    """
    columns = np.flatnonzero(cube.continuous & ~cube.stepped)
    step = np.maximum(STEP, 4 * cube.resolution[columns]).clip(max=0.5)
    probes = [np.tile(design, (len(columns), 1))]
    probes[0][np.arange(len(columns)), columns] += np.where(design[columns] > 0.5, -step, step)
    if cube.stepped.any():
        up, down = np.split(cube.nudged(design), 2)
        probes.append(np.where(design[cube.stepped, None] > 0.5, down, up))
        columns = np.append(columns, np.flatnonzero(cube.stepped))
    for name, variable in cube.discrete.items():
        moved, block = cube.steps(design, name), cube.columns[name]
        moved = moved if isinstance(variable, Categorical) else moved[:1]
        probes.append(moved)
        columns = np.append(columns, block.start + moved[:, block].argmax(axis=1))
    stacked = np.concatenate(probes)
    values = excess(np.vstack([design, stacked]))
    jacobian = np.zeros((values.shape[1], cube.dim))
    with np.errstate(invalid="ignore", over="ignore"):
        distance = stacked[np.arange(len(columns)), columns] - design[columns]
        jacobian[:, columns] = (values[1:] - values[0]).T / distance
    return values[0], np.nan_to_num(jacobian, nan=0, posinf=0, neginf=0)


def _half_spaces(values: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the unit normal of each constraint with a slope, and the design's distance past it."""
    norms = np.hypot.reduce(jacobian, axis=1, initial=0)
    sloped = (norms > 0) & np.isfinite(values)
    return jacobian[sloped] / norms[sloped, None], values[sloped] / norms[sloped]


def project(cube: Cube, excess: Excess, design: np.ndarray) -> np.ndarray:
    """Take Newton steps from a snapped design to the nearest allowed one. They may fall short."""
    free = np.ones(cube.dim, dtype=bool)
    for iteration in range(NEWTON_STEPS):
        values, jacobian = slopes(cube, excess, design)
        normals, beyond = _half_spaces(values, jacobian[:, free])
        moved = design.copy()
        if (beyond > 0).any():
            margin = MARGIN * 2.0 ** min(iteration, 14)
            moved[free] += _shortest_step(normals, beyond + margin, design[free])
            moved = cube.snap(moved)
            if (free & cube.stepped).any():
                moved = _nudge(cube, excess, moved, jacobian)
        if (excess(moved[None]) <= 0).all():
            return moved
        settled = np.array_equal(moved[~cube.continuous], design[~cube.continuous])
        if (settled or iteration > 8) and (free & ~cube.continuous).any():
            free = cube.continuous  # rounding undoes the step, so the real variables must finish
        elif iteration > 12 and (free & cube.stepped).any():
            free = free & ~cube.stepped  # and then those without a grid
        elif np.array_equal(moved, design):
            break
        design = moved
    return design


def _nudge(cube: Cube, excess: Excess, design: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Take single steps on the grid while they lower the violation that rounding has left."""
    for _ in range(NUDGES):
        designs = np.vstack([design, cube.nudged(design)])
        violation = _violation(excess(designs), jacobian)
        distance = np.linalg.norm(designs - design, axis=1)
        if (best := np.lexsort([distance, violation])[0]) == 0:
            break
        design = designs[best]
    return design


def _violation(values: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Return (n,) sums of the (n, k) excess, each constraint's as a distance in the cube."""
    scale = np.hypot.reduce(jacobian, axis=1, initial=0)
    scale[scale == 0] = 1
    return np.nan_to_num(values.clip(min=0) / scale, nan=1e9, posinf=1e9).sum(axis=1)


def _shortest_step(normals: np.ndarray, beyond: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return the least step that stays in the cube and has normals @ step <= -beyond."""
    from scipy.optimize import nnls

    # Least-distance programming, by its dual: a non-negative least-squares problem.
    dim = len(design)
    rows = np.vstack([-normals, np.eye(dim), -np.eye(dim)])
    system = np.vstack([rows.T, np.concatenate([beyond.clip(-dim, dim), -design, design - 1])])
    target = np.append(np.zeros(dim), 1)
    try:
        residual = system @ nnls(system, target)[0] - target
    except RuntimeError:  # it cycled
        residual = np.zeros(dim + 1)
    if residual[-1] < -1e-9:
        return -residual[:-1] / residual[-1]
    # There is no such step, so head that way.
    return -normals.T @ beyond.clip(0, 1) / max(1, (beyond > 0).sum())


def evolve(cube: Cube, excess: Excess, design: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Lower the violation by random search, where rounding or a kink defeats `project`."""
    _, jacobian = slopes(cube, excess, design)
    for _ in range(GENERATIONS):
        changed = rng.random((OFFSPRING, cube.dim)) < 3 / cube.dim
        reach = 10 ** rng.uniform(-2.5, 0.3, (OFFSPRING, 1))
        offspring = cube.snap(design + changed * reach * rng.normal(size=changed.shape))
        adjacent = rng.permutation(np.vstack([cube.adjacent(design), cube.nudged(design)]))
        adjacent = adjacent[:OFFSPRING]
        pairs = cube.snap(adjacent + rng.permutation(adjacent) - design)
        offspring = np.vstack([adjacent, pairs, offspring])
        values = excess(offspring)
        allowed = offspring[(values <= 0).all(axis=1)]
        if len(allowed):
            return allowed[np.linalg.norm(allowed - design, axis=1).argmin()]
        design = offspring[_violation(values, jacobian).argmin()]
    return design


def bisect(cube: Cube, excess: Excess, design: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Return an allowed design far along the line from an `allowed` one towards `design`."""
    shares = np.linspace(0, 1, 9)[:, None]
    for _ in range(6):
        line = allowed + shares * (design - allowed)
        holds = np.flatnonzero((excess(cube.snap(line)) <= 0).all(axis=1))
        last = holds.max(initial=0)
        allowed, design = line[last], line[min(last + 1, len(line) - 1)]
    return cube.snap(allowed)
