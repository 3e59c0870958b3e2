"""Which runs make up each experiment. Seeds are outermost, so a partial experiment is balanced."""

from collections.abc import Iterator
from itertools import product

from benchmarks.paper.cases import Case, Run
from benchmarks.paper.examples import CANTILEVERS

TARGETS = {"step": 7.18, "periodic": 7.44}
NEAR_OPTIMUM = -0.8  # on the illustrative example, only the global basin goes below this
ITERATIONS = 40  # on the cantilever
FRESH_SEEDS = range(52000, 52010)  # first run once the method was fixed: never tune on them
REDUCED = ("ppls", "pls", "pca")
UNREDUCED = ("bo", "random")
METHODS = REDUCED + UNREDUCED
_WITHOUT_LATENT_DIM = list(product(UNREDUCED, [None]))


def _is_planned(seed: int, method: str, baseline_seeds: int) -> bool:
    """The paper's baselines take the longest, and get fewer runs."""
    return seed < baseline_seeds or method in ("ppls", "random")


def _on_cantilever(cost: str, case: Case) -> Run:
    return Run(case, 8 + ITERATIONS, TARGETS[cost])


def _on_illustrative(case: Case) -> Run:
    return Run(case, 100, NEAR_OPTIMUM)


def _on_welded(case: Case) -> Run:
    return Run(case, 24 + 36)


def table2() -> Iterator[Run]:
    """At three loads, since the paper gives none."""
    methods = [("ppls", 3), ("pls", 3), ("pca", 4), *_WITHOUT_LATENT_DIM]
    for seed, ((cost, _), example) in product(range(10), CANTILEVERS.items()):
        for acquisition, (method, latent_dim) in product(("ucb", "ei"), methods):
            if (method, acquisition) != ("random", "ucb") and _is_planned(seed, method, 7):
                yield _on_cantilever(cost, Case(example, method, seed, latent_dim, acquisition))


def scatter() -> Iterator[Run]:
    """The method "ppls" with and without `prior_rows`, beside random search."""
    for seed, ((cost, load), example) in product(FRESH_SEEDS, CANTILEVERS.items()):
        yield _on_cantilever(cost, Case(example, "ppls", seed, 3))
        if load == 40:
            yield _on_cantilever(cost, Case(example, "ppls", seed, 3, prior_rows=0))
        yield _on_cantilever(cost, Case(example, "random", seed))


def illustrative() -> Iterator[Run]:
    methods = [("ppls", 2), ("pls", 2), ("pca", 8), *_WITHOUT_LATENT_DIM]
    for seed in range(10):
        cases = [Case("illustrative", method, seed, latent_dim) for method, latent_dim in methods]
        cases.insert(1, Case("illustrative", "ppls", seed, 2, prior_rows=0))
        yield from (_on_illustrative(case) for case in cases if _is_planned(seed, case.method, 4))


def misspecified() -> Iterator[Run]:
    """The illustrative example with one latent, where it has two."""
    methods = [("ppls", 1), ("pls", 1), ("random", None)]
    for seed, (method, latent_dim) in product(range(10), methods):
        yield Run(Case("illustrative", method, seed, latent_dim), 27 + 10)


def cantilever() -> Iterator[Run]:
    """With one latent fewer than in Table 2, at the load where its targets are within reach."""
    for seed, cost, method in product(range(3), TARGETS, ("ppls", "pls")):
        yield _on_cantilever(cost, Case(CANTILEVERS[cost, 40], method, seed, 2))


def welded() -> Iterator[Run]:
    methods = [*product(REDUCED, [6]), *_WITHOUT_LATENT_DIM]
    for seed, (method, latent_dim) in product(range(2), methods):
        yield _on_welded(Case("welded", method, seed, latent_dim))


def engines() -> Iterator[Run]:
    """The method "ppls" under each inference and acquisition, beside random search."""
    examples = [("illustrative", 2, 2, _on_illustrative), ("welded", 6, 1, _on_welded)]
    for example, latent_dim, seeds, run in examples:
        for seed in range(seeds):
            for inference, acquisition in product((None, "svi"), ("ei", "ucb")):
                yield run(Case(example, "ppls", seed, latent_dim, acquisition, inference))
            yield run(Case(example, "random", seed))


EXPERIMENTS = {
    plan.__name__: list(plan())
    for plan in (table2, scatter, illustrative, misspecified, cantilever, welded, engines)
}
