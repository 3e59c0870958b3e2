"""Data with a known answer, and the paper's dense formulas, in plain NumPy."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.linalg import polar, subspace_angles
from scipy.stats import multivariate_normal

import pplsbo_ppl as pb
from pplsbo_ppl.subspace.parameters import Parameters

# Most tests share these sizes, and so share their compilations.
ROWS, VARIABLES, OUTPUTS, LATENTS = 100, 8, 3, 2
VARIABLE_NAMES = ["flange", "web", "rib", "skin", "spar", "chord", "twist", "sweep"]
OUTPUT_NAMES = ["mass", "stress", "deflection"]
ENGINES = {"em": pb.EM(), "svi": pb.SVI(), "nuts": pb.NUTS(chains=2, warmup=300, draws=500)}


def parameters(seed, d=VARIABLES, m=OUTPUTS, k=LATENTS, scaled=False):
    rng = np.random.default_rng(seed)
    return Parameters(
        W=polar(rng.normal(size=(d, k)))[0],
        Q=polar(rng.normal(size=(m, k)))[0],
        noise_s=rng.uniform(0.05, 0.2, d),
        noise_y=rng.uniform(0.05, 0.2, m),
        scale_s=np.linspace(2.5, 1.2, k) if scaled else np.ones(k),
        scale_y=np.linspace(1.8, 0.9, k) if scaled else np.ones(k),
    )


def simulate(truth, seed=0, n=ROWS):
    """Designs, outputs and their latents."""
    rng = np.random.default_rng([seed, 1])
    z = rng.normal(size=(n, truth.W.shape[1]))
    S = rng.normal(z * truth.scale_s @ truth.W.T, np.sqrt(truth.noise_s))
    Y = rng.normal(z * truth.scale_y @ truth.Q.T, np.sqrt(truth.noise_y))
    return S, Y, z


def tables(scaled=False):
    S, Y, _ = simulate(parameters(0, scaled=scaled))
    return pd.DataFrame(S, columns=VARIABLE_NAMES), pd.DataFrame(Y, columns=OUTPUT_NAMES)


@cache
def fitted(engine, scaled):
    """A fit to `tables`, whose truth is `parameters(0)`."""
    options = {"inference": ENGINES[engine], "standardize": False, "scaled": scaled}
    return pb.fit_ppls(*tables(scaled), LATENTS, **options)


def dense(p):
    """The paper's B, and its covariance of (y, s)."""
    B = np.vstack([p.Q * p.scale_y, p.W * p.scale_s])
    return B, B @ B.T + np.diag(np.concatenate([p.noise_y, p.noise_s]))


def dense_posterior(p, S, Y):
    B, covariance = dense(p)
    gain = np.linalg.solve(covariance, B)
    return np.hstack([Y, S]) @ gain, np.eye(B.shape[1]) - B.T @ gain


def dense_log_likelihood(p, S, Y):
    return multivariate_normal(cov=dense(p)[1]).logpdf(np.hstack([Y, S]))


def degrees_between(left, right):
    return np.degrees(subspace_angles(left, right).max())


def assert_orthonormal(matrix):
    gram = matrix.T @ matrix if matrix.shape[0] >= matrix.shape[1] else matrix @ matrix.T
    np.testing.assert_allclose(gram, np.eye(len(gram)), atol=1e-9)
