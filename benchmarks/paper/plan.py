"""Which runs make up each experiment. Seeds are outermost, so a partial experiment is balanced."""

from collections.abc import Iterator
from itertools import product

from benchmarks.paper.cases import Case, Run
from benchmarks.paper.readings import READINGS

TARGETS = {"step": 7.18, "periodic": 7.44}
REDUCED = ("ppls", "pls", "pca")
UNREDUCED = ("bo", "ppls+", "random")  # "ppls+" chooses its own latent dimension
METHODS = REDUCED + UNREDUCED
_WITHOUT_LATENT_DIM = list(product(UNREDUCED, [None]))


def readings() -> Iterator[Run]:
    """On seeds of their own, so that choosing a reading cannot flatter the other experiments."""
    for seed, cost in product(range(100, 104), TARGETS):
        cases = [Case(cost, "ppls", seed, 3, reading=reading) for reading in (None, *READINGS)]
        for case in (*cases, Case(cost, "random", seed)):
            yield Run(case, 8 + 40, TARGETS[cost])


def table2() -> Iterator[Run]:
    methods = [("ppls", 3), ("pls", 3), ("pca", 4), *_WITHOUT_LATENT_DIM]
    for seed, cost, acquisition in product(range(10), TARGETS, ("ucb", "ei")):
        for method, latent_dim in methods:
            if (method, acquisition) != ("random", "ucb"):
                yield Run(Case(cost, method, seed, latent_dim, acquisition), 8 + 100, TARGETS[cost])


def illustrative() -> Iterator[Run]:
    methods = [("ppls", 2), ("pls", 2), ("pca", 8), *_WITHOUT_LATENT_DIM]
    for seed, (method, latent_dim) in product(range(3), methods):
        yield Run(Case("illustrative", method, seed, latent_dim), 100)


def misspecified() -> Iterator[Run]:
    """The illustrative example with one latent, where it has two."""
    methods = [("ppls", 1), ("pls", 1), ("ppls+", None), ("random", None)]
    for seed, (method, latent_dim) in product(range(10), methods):
        yield Run(Case("illustrative", method, seed, latent_dim), 27 + 10)


def cantilever() -> Iterator[Run]:
    methods = [*product(REDUCED, (1, 2, 3, 4)), *_WITHOUT_LATENT_DIM]
    for seed, cost, (method, latent_dim) in product(range(3), TARGETS, methods):
        yield Run(Case(cost, method, seed, latent_dim), 8 + 50)


def welded() -> Iterator[Run]:
    methods = [*product(("ppls", "pls"), (3, 6, 10)), ("pca", 6), *_WITHOUT_LATENT_DIM]
    for seed, (method, latent_dim) in product(range(3), methods):
        yield Run(Case("welded", method, seed, latent_dim), 24 + 36)


EXPERIMENTS = {
    plan.__name__: list(plan())
    for plan in (readings, table2, illustrative, misspecified, cantilever, welded)
}
