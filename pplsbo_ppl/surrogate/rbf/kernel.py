"""The ARD squared-exponential kernel, for NumPy or JAX arrays. Importing this does not load JAX."""

from typing import NamedTuple

from pplsbo_ppl.numerics.arrays import Array


class Hyperparameters(NamedTuple):
    """Named as the model's sites. Leading axes, where there are any, count outputs or draws."""

    lengthscale: Array  # (k,)
    amplitude: Array  # the signal's standard deviation
    noise: Array  # the noise's standard deviation


def kernel(hyper: Hyperparameters, left: Array, right: Array) -> Array:
    """The signal's covariance between the rows of `left` and those of `right`."""
    left, right = left / hyper.lengthscale[None, :], right / hyper.lengthscale[None, :]
    squares = (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1)[None, :]
    return hyper.amplitude**2 * left.__array_namespace__().exp(left @ right.T - 0.5 * squares)
