"""The covariance of one warped output: a sum of terms, each with the priors of its own scales.

n, q: rows    d: columns of the cube    x: warped designs    z: their scores in the subspace
"""

import functools
import math
import operator

import numpy as np
import numpyro.distributions as dist

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.surrogate.warped.kernel import Hyper, Pair, Priors, Pullback, Sensitivity, Term
from pplsbo_ppl.surrogate.warped.warps import input_warp_slope

_ROUGHNESS = 10.0
_ADDITIVE_REACH = 0.3
_BLOCK = 2**15  # numbers in one block of the additive kernel, so that it stays in the cache
_OFFSET = 2.0  # the prior standard deviation of the trend's constant
_MEAN_SQUARE = 1 / 12  # of a variable over its range
_SLOPE_REACH = 0.3  # a length scale, as a share of the list of variables


class Matern:
    """Two Matérns over one distance in (x, z): a smooth one of order 5/2, and for kinks and jumps
    a rough one of order 3/2 with a far shorter length."""

    @staticmethod
    def priors(dim: int, latent_dim: int) -> Priors:
        return {
            "smooth": dist.Normal(-0.3, 1.0),
            "rough": dist.Normal(-4.5, 2.0),
            "inverse_length": dist.Normal(_per_variable(dim) - 0.5, 1.5),
            # Its tails are heavy, so that a few variables may matter far more than the rest.
            "relevance": dist.StudentT(2.0, 0.0, 0.7).expand((dim,)),
            "latent_inverse_length": dist.Normal(-1.0, 1.2).expand((latent_dim,)),
        }

    def __init__(self, hyper: Hyper, pair: Pair) -> None:
        left, right, xp = pair.left, pair.right, pair.left.warped.__array_namespace__()
        self.pair, self.amplitudes = pair, (hyper["smooth"] ** 2, hyper["rough"] ** 2)
        self.metric = (hyper["inverse_length"] * hyper["relevance"]) ** 2
        self.latent_metric = hyper["latent_inverse_length"] ** 2
        squares = _distances(left.scores, right.scores, right.scores**2, self.latent_metric)
        squares = squares + _distances(left.warped, right.warped, right.squares, self.metric)
        squares = xp.maximum(squares, 5e-18)
        distance = xp.sqrt(squares)
        decay, short = xp.exp(-distance), distance * -_ROUGHNESS
        self.linear, self.fast = (1 + distance) * decay, xp.exp(short)
        self.smooth, self.rough = self.linear + squares * decay / 3, (1 - short) * self.fast
        self.matrix = self.amplitudes[0] * self.smooth + self.amplitudes[1] * self.rough
        self.variance = (self.amplitudes[0] + self.amplitudes[1])[..., 0]

    def _decline(self) -> np.ndarray:
        """Twice the derivative of `matrix` by the squared distance."""
        smooth, rough = self.amplitudes
        return (-5 / 3 * smooth) * self.linear + (-5 * _ROUGHNESS**2 * rough) * self.fast

    def pull_back(self, into: Pullback) -> None:
        left, right, pulled = self.pair.left, self.pair.right, into.weights * self._decline()
        into.scores += self.latent_metric * _offsets(pulled, left.scores, right.scores)
        into.warped += self.metric * _offsets(pulled, left.warped, right.warped)

    def differentiate(self, into: Sensitivity) -> None:
        into.add_amplitude("smooth", self.smooth)
        into.add_amplitude("rough", self.rough)
        rows, root, decline = self.pair.left, np.sqrt(self.metric), self._decline()
        full, dim = rows.warped * root, root.size
        points = np.hstack([full, rows.scores * np.sqrt(self.latent_metric)])
        weighted = decline * into.weights
        by_points = _offsets(into.surprise * decline, points, points)
        offsets = _offsets(weighted, points, points)
        gradient = (by_points * points).sum(axis=0)
        shift = points * (2 * offsets - weighted.sum(axis=1)[:, None] * points)
        shift += weighted @ points**2
        into.add("relevance", gradient[:dim], shift[:, :dim])
        into.add("inverse_length", gradient[:dim].sum(), shift[:, :dim].sum(axis=1))
        into.add("latent_inverse_length", gradient[dim:], shift[:, dim:])
        for name, slope in into.input_warp.items():
            moved = slope * root
            crossed = (moved * offsets[:, :dim] - full * (weighted @ moved)).sum(axis=1)
            crossed += weighted @ (full * moved).sum(axis=1)
            into.add(name, np.vdot(by_points[:, :dim], moved), crossed)


class Additive:
    """Two kernels in each variable, summed over the variables. Wendland's is smooth. Askey's has a
    kink, and suits a cost that jumps at some size."""

    @staticmethod
    def priors(dim: int, latent_dim: int) -> Priors:
        return {
            "additive": dist.Normal(_per_variable(dim) - 2, 1.5),
            "kinked": dist.Normal(_per_variable(dim) - 4, 2.0),
        }

    def __init__(self, hyper: Hyper, pair: Pair) -> None:
        self.pair, self.smooth, self.kinked = pair, hyper["additive"] ** 2, hyper["kinked"] ** 2
        self.matrix = self.smooth * pair.additive[0] + self.kinked * pair.additive[1]
        self.variance = pair.left.designs.shape[1] * (self.smooth + self.kinked)[..., 0]

    def pull_back(self, into: Pullback) -> None:
        apart = _apart(self.pair.left.designs, self.pair.right.designs)
        near = np.maximum(1 - np.abs(apart), 0.0)
        weights = into.weights.transpose(0, 2, 1, 3)  # (2, q, m, n)
        smooth = (weights @ (apart * near * near)).transpose(0, 2, 1, 3)
        kinked = (weights @ np.copysign(near, apart)).transpose(0, 2, 1, 3)
        into.designs += (6 * self.smooth * smooth + self.kinked * kinked) * (-2 / _ADDITIVE_REACH)

    def differentiate(self, into: Sensitivity) -> None:
        into.add_amplitude("additive", self.pair.additive[0])
        into.add_amplitude("kinked", self.pair.additive[1])


class Trend:
    """A constant, and a slope and a curvature in each variable, with these prior covariances:

    slopes:      own² I + sparse² diag(relevance²) + common² 11ᵀ + correlated² slope_correlation
    curvatures:  own² I + common² 11ᵀ
    """

    @staticmethod
    def priors(dim: int, latent_dim: int) -> Priors:
        usual, less = (dist.Normal(_per_variable(dim) - step, 1.5) for step in (0, 1))
        return {
            "own_slope": usual,
            "sparse_slope": less,
            "common_slope": usual,
            "correlated_slope": usual,
            "own_curvature": less,
            "common_curvature": less,
        }

    def __init__(self, hyper: Hyper, pair: Pair) -> None:
        self.hyper, self.pair, left, right = hyper, pair, pair.left, pair.right
        self.sparse = (hyper["sparse_slope"] * hyper["relevance"]) ** 2
        self.squares = left.squares - _MEAN_SQUARE
        self.sloped, self.curved = self._slopes(left.warped), self._curvatures(self.squares)
        constant = _OFFSET**2 - _MEAN_SQUARE * self.curved.sum(axis=-1, keepdims=True)
        self.matrix = self.sloped @ right.warped.mT + self.curved @ right.squares.mT + constant
        each = self.sloped * left.warped + self.curved * self.squares
        self.variance = each.sum(-1) + _OFFSET**2

    def _slopes(self, x: Array) -> Array:
        """Times the slopes' covariance."""
        loaded = (self.hyper["own_slope"] ** 2 + self.sparse) * x
        loaded += self.hyper["common_slope"] ** 2 * x.sum(axis=-1, keepdims=True)
        if self.pair.period:
            correlation = slope_correlation(x.shape[-1], self.pair.period)
            loaded += self.hyper["correlated_slope"] ** 2 * (x @ correlation)
        return loaded

    def _curvatures(self, squares: Array) -> Array:
        common = self.hyper["common_curvature"] ** 2 * squares.sum(axis=-1, keepdims=True)
        return self.hyper["own_curvature"] ** 2 * squares + common

    def pull_back(self, into: Pullback) -> None:
        left, right, weights = self.pair.left, self.pair.right, into.weights
        x = weights @ right.warped
        squares = weights @ right.squares - _MEAN_SQUARE * weights.sum(axis=-1, keepdims=True)
        x[1] += 2 * left.warped  # from the prior variance
        squares[1] += 2 * self.squares
        into.warped += self._slopes(x) + 2 * left.warped * self._curvatures(squares)

    def differentiate(self, into: Sensitivity) -> None:
        x, weights = self.pair.left.warped, into.weights
        ones, dim = np.ones(x.shape[1]), x.shape[1]
        of_x, of_squares = ((into.surprise @ p, weights @ p) for p in (x, self.squares))
        parts = {
            "own_slope": (x, *of_x),
            "sparse_slope": (self.hyper["relevance"] ** 2 * x, *of_x),
            "common_slope": (np.outer(x @ ones, ones), *of_x),
            "correlated_slope": (x @ slope_correlation(dim, self.pair.period), *of_x),
            "own_curvature": (self.squares, *of_squares),
            "common_curvature": (np.outer(self.squares @ ones, ones), *of_squares),
        }
        for name, (part, by_part, loads) in parts.items():
            variance = self.hyper[name].item() ** 2
            into.add(name, variance * np.vdot(part, by_part), 2 * variance * (part @ loads))
        sparse = self.sparse * x
        into.add("relevance", (sparse * of_x[0]).sum(axis=0), 2 * sparse * of_x[1])

        loaded = np.hstack([self.sloped, self.curved])
        by_powers = into.surprise @ loaded
        for name, slope in into.input_warp.items():
            moved = np.hstack([slope, 2 * x * slope])
            shift = moved @ (weights @ loaded) + loaded @ (weights @ moved)
            into.add(name, np.vdot(by_powers, moved), shift)


class Interaction:
    """Every product of two variables, each with its own coefficient. With the trend it makes a full
    quadratic, which is what any smooth output comes to near an optimum."""

    @staticmethod
    def priors(dim: int, latent_dim: int) -> Priors:
        return {"interaction": dist.Normal(3 * _per_variable(dim), 2.0)}

    def __init__(self, hyper: Hyper, pair: Pair) -> None:
        self.pair, self.size = pair, hyper["interaction"] ** 2
        self.products = pair.left.warped @ pair.right.warped.mT
        self.norms = pair.left.squares.sum(axis=-1, keepdims=True)
        self.matrix = self.size * self.products**2
        self.variance = (self.size * self.norms**2)[..., 0]

    def pull_back(self, into: Pullback) -> None:
        pulled = (into.weights * self.products) @ self.pair.right.warped
        pulled[1] += 2 * self.norms * self.pair.left.warped  # from the prior variance
        into.warped += 2 * self.size * pulled

    def differentiate(self, into: Sensitivity) -> None:
        into.add_amplitude("interaction", self.products**2)
        x, slopes = self.pair.left.warped, 2 * self.size * self.products
        by_points, weighted = (into.surprise * slopes) @ x, slopes * into.weights
        loads = weighted @ x
        for name, moved in into.input_warp.items():
            shift = (moved * loads + x * (weighted @ moved)).sum(axis=1)
            into.add(name, np.vdot(by_points, moved), shift)


TERMS: tuple[type[Term], ...] = (Trend, Interaction, Additive, Matern)


class Kernel:
    """The sum of the terms: the covariance of the noise-free function."""

    def __init__(self, hyper: Hyper, pair: Pair) -> None:
        self._hyper, self._left = hyper, pair.left
        self.terms = [term(hyper, pair) for term in TERMS]
        self.matrix = functools.reduce(operator.add, [term.matrix for term in self.terms])
        self.variance = functools.reduce(operator.add, [term.variance for term in self.terms])

    def gradients(self, weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return (2, m, q, d) gradients of a `Pullback`'s sums with these `weights`, by the
        left designs."""
        found, left = Pullback(weights), self._left
        for term in self.terms:
            term.pull_back(found)
        bend, power = self._hyper["bends"], self._hyper["powers"]
        slope = input_warp_slope(left.designs, left.warped, bend, power)
        return found.designs + found.warped * slope + found.scores @ basis.T


def additive_grams(left: Array, right: Array) -> Array:
    """Return (2, q, n) the two kernels of `Additive`, for (q, d) and (n, d) designs."""
    xp, rows = left.__array_namespace__(), max(1, _BLOCK // right.size)
    if xp is np and len(left) > rows:
        blocks = [additive_grams(left[i : i + rows], right) for i in range(0, len(left), rows)]
        return np.concat(blocks, axis=1)
    near = xp.maximum(1 - xp.abs(_apart(left, right)), 0.0)
    askey, ones = near * near, xp.ones(left.shape[1])
    return xp.asarray([(askey * near * (4 - 3 * near)) @ ones, askey @ ones])


@functools.lru_cache(maxsize=4)
def slope_correlation(dim: int, period: int) -> np.ndarray:
    """Return (d, d) correlations, Matérn 3/2 along the list of variables. All are zero if `period`
    is 0, for none.

    Engineers list variables station by station: a width and a height for each segment, a height
    for each control point. Those a whole period apart act alike, the more so the nearer they are.
    """
    if not period:
        return np.zeros((dim, dim))
    apart = np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
    distance = np.arange(dim) / (_SLOPE_REACH * dim)
    return ((np.arange(dim) % period == 0) * (1 + distance) * np.exp(-distance))[apart]


def _per_variable(dim: int) -> float:
    """Return the log of a scale under which a sum over the variables keeps its size."""
    return -0.5 * math.log(dim)


def _apart(left: Array, right: Array) -> Array:
    return left[:, None, :] / _ADDITIVE_REACH - right[None, :, :] / _ADDITIVE_REACH


def _distances(left: Array, right: Array, right_squares: Array, metric: Array) -> Array:
    """Five times the squared distances."""
    metric = 5 * metric
    loaded = left * metric
    norms = (loaded * left).sum(axis=-1, keepdims=True) + metric @ right_squares.mT
    return norms - (2 * loaded) @ right.mT


def _offsets(weights: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return for each left point the weighted sum of its offsets from the right ones."""
    return weights.sum(axis=-1, keepdims=True) * left - weights @ right
