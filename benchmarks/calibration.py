"""Run what is missing of the calibration benchmarks, and tabulate them."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import least_squares
from scipy.special import softmax

import pplsbo_ppl as pb
from benchmarks import records, studies
from benchmarks.calibration_problems import PROBLEMS, Calibration, cooling, reference

BUDGET, SEEDS = 60, 5
DATA_SETS, COVERAGE_BUDGET = 100, 30
SHIFT, STRETCH = 0.2, 0.15  # what counts as right: a mean's error in sds, and a width's as a share
_CHAIN = 30_000  # simulations of each MCMC

Record = dict[str, Any]


def searched(problem: Calibration, budget: int, seed: int, path: Path | None = None) -> pb.Study:
    variables = {name: pb.Uncertain(prior) for name, prior in problem.priors.items()}
    observed = {"y": pb.Measured(problem.values, sd=problem.sd)}
    study = pb.Study(pb.Problem(variables, observed=observed), path, seed=seed)
    studies.advance(study, lambda p: {"y": problem.model(**p)}, budget - len(study.trials))
    return study


def sampled(study: pb.Study, problem: Calibration) -> tuple[np.ndarray, str]:
    """Return the posterior's draws as scores, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = study.to_arviz("calibration").posterior
    draws = {name: posterior[name].to_numpy().ravel() for name in problem.priors}
    return problem.scores(draws), " ".join(str(each.message) for each in caught)


def errors(name: str, mean: np.ndarray, sd: np.ndarray) -> Record:
    """Return the worst mean's error in standard deviations, and the extreme ratios of widths."""
    true_mean, true_sd = reference(name)
    ratios = np.sort(sd / true_sd)[[0, -1]].round(3).tolist()
    return {"shift": round(float(np.max(abs(mean - true_mean) / true_sd)), 3), "widths": ratios}


def is_right(record: Record) -> bool:
    return record["shift"] <= SHIFT and np.abs(np.subtract(record["widths"], 1)).max() <= STRETCH


def ours(name: str, seed: int, folder: Path | None) -> Record:
    problem = PROBLEMS[name]()
    study = searched(problem, BUDGET, seed, folder and folder / f"{name}_{seed}")
    start = time.process_time()
    scores, warning = sampled(study, problem)
    seconds = round(time.process_time() - start)
    found = errors(name, scores.mean(axis=0), scores.std(axis=0))
    return {"simulations": BUDGET, **found, "sampling": seconds, "warning": warning}


def _least_squares(problem: Calibration, seed: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the mode, Laplace's covariance, and the simulations that they took."""
    count = 0

    def residuals(scores: np.ndarray) -> np.ndarray:
        nonlocal count
        count += 1
        return problem.residuals(scores)

    def slopes(scores: np.ndarray) -> np.ndarray:
        moved = [residuals(scores + step) for step in 1e-3 * np.eye(len(scores))]
        return np.transpose(moved - problem.residuals(scores)) / 1e-3  # that one is known

    start = 0.5 * np.random.default_rng(seed).normal(size=len(problem.priors))
    found = least_squares(residuals, start, slopes, ftol=1e-3, xtol=1e-3)
    return found.x, np.linalg.inv(found.jac.T @ found.jac), count


def laplace(name: str, seed: int, _: Path | None) -> Record:
    mode, covariance, count = _least_squares(PROBLEMS[name](), seed)
    return {"simulations": count, **errors(name, mode, np.sqrt(covariance.diagonal()))}


def mcmc(name: str, seed: int, _: Path | None) -> Record:
    """Run adaptive Metropolis on the simulator, from the least-squares fit. It is taken to need the
    simulations from which on it stays right, of those that it is checked at."""
    problem, rng = PROBLEMS[name](), np.random.default_rng(seed)
    here, covariance, count = _least_squares(problem, seed)
    misfit, chain = np.sum(problem.residuals(here) ** 2), np.empty((_CHAIN, len(here)))
    for step in range(_CHAIN):
        if step % 200 == 0:
            learnt = step * np.cov(chain[:step].T) if step else 0
            factor = np.linalg.cholesky((learnt + 200 * covariance) / (step + 200) / len(here))
        tried = here + 2.38 * rng.uniform(0.3, 1.2) * factor @ rng.normal(size=len(here))
        own = np.sum(problem.residuals(tried) ** 2) if abs(tried).max() < 6 else np.inf
        if 2 * np.log(rng.random()) < misfit - own:
            here, misfit = tried, own
        chain[step] = here
    lengths = np.geomspace(100, _CHAIN, 40).round().astype(int)
    found = [errors(name, chain[:n].mean(axis=0), chain[:n].std(axis=0)) for n in lengths]
    wrong = [place for place, each in enumerate(found) if not is_right(each)]
    needed = min(max(wrong, default=-1) + 1, len(lengths) - 1)
    return {"simulations": count + int(lengths[needed]), **found[needed], "whole": found[-1]}


def _data_set(seed: int) -> tuple[np.ndarray, Calibration]:
    truth = np.random.default_rng([seed, 1]).normal(size=3)
    return truth, cooling(truth, seed)


def coverage(_: str, seed: int, __: Path | None) -> Record:
    """Draw true values from the priors, and tell whether each 90% interval holds its own."""
    truth, problem = _data_set(seed)
    scores, warning = sampled(searched(problem, COVERAGE_BUDGET, seed), problem)
    low, high = np.quantile(scores, [0.05, 0.95], axis=0)
    return {"held": ((low <= truth) & (truth <= high)).tolist(), "warning": warning}


def exact_coverage(_: str, seed: int, __: Path | None) -> Record:
    """Do the same for the true posterior, by importance sampling, to show what is due to chance."""
    truth, problem = _data_set(seed)
    mode, covariance, _count = _least_squares(problem, seed)
    proposal = stats.multivariate_t(mode, 2 * covariance, df=3, seed=seed)
    drawn = proposal.rvs(50_000)
    drawn = drawn[abs(drawn).max(axis=1) < 6]
    weights = softmax(-np.sum(problem.residuals(drawn) ** 2, axis=1) / 2 - proposal.logpdf(drawn))
    return {"held": (abs(weights @ (drawn < truth) - 0.5) <= 0.45).tolist()}


METHODS: dict[str, Callable[[str, int, Path | None], Record]] = {
    "ours": ours,
    "laplace": laplace,
    "mcmc": mcmc,
    "coverage": coverage,
    "exact_coverage": exact_coverage,
}


def table() -> str:
    runs, rows = records.load("calibration"), []
    for name, method in product(PROBLEMS, ("ours", "laplace", "mcmc")):
        if own := [run for run in runs if (run["problem"], run["method"]) == (name, method)]:
            widths = np.array([run["widths"] for run in own])
            row = [name, method, f"{np.median([run['simulations'] for run in own]):.0f}"]
            row += [f"{sum(map(is_right, own))} of {len(own)}"]
            row += [f"{max(run['shift'] for run in own):.2f}"]
            row += [f"{widths.min():.2f} to {widths.max():.2f}"]
            rows.append([*row, str(max(run.get("sampling", 0) for run in own) or "")])
    heads = ["Problem", "Method", "Simulations", "Right", "Worst mean", "Widths", "Sampling, s"]
    lines = [records.markdown(heads, rows), ""]
    for method, count in product(("coverage", "exact_coverage"), (40, DATA_SETS)):
        held = np.array([r["held"] for r in runs if r["method"] == method and r["seed"] < count])
        lines.append(f"{method}, {len(held)} data sets: {held.sum()} of {held.size} values held")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=SEEDS)
    parser.add_argument("--data-sets", type=int, default=DATA_SETS)
    parser.add_argument("--studies", type=Path, help="a folder that keeps the searches for reuse")
    arguments = parser.parse_args()
    done = [(run["method"], run["problem"], run["seed"]) for run in records.load("calibration")]
    for method in arguments.methods:
        jobs = product(range(arguments.seeds), arguments.problems)
        if method.endswith("coverage"):
            jobs = product(range(arguments.data_sets), ["cooling"])
        for seed, name in jobs:
            if (method, name, seed) not in done:
                found = METHODS[method](name, seed, arguments.studies)
                record = {"method": method, "problem": name, "seed": seed, **found}
                records.append("calibration", record)
                print(record, file=sys.stderr)
    print(table())


if __name__ == "__main__":
    main()
