"""Other optimisers, each with its documented constraint handling and its own default start.

Each is a `runs.Optimiser`. None takes equalities, so they get each as two inequalities.
"""

import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from benchmarks.runs import TOLERANCE, Simulator

Function = Callable[[np.ndarray], np.ndarray]


def without_failures(fun: Function) -> Function:
    """Answer a failed simulation with the worst of each output so far, and as infeasible.

    The peers either stop at NaN or learn nothing from it, and this steers them away.
    """
    results: list[np.ndarray] = []

    def answer(design: np.ndarray) -> np.ndarray:
        outputs = fun(design)
        if np.isfinite(outputs).all():
            results.append(outputs)
            return outputs
        if not results:
            return np.ones(len(outputs))
        worst = np.max(results, axis=0)
        if np.all(worst[1:] <= TOLERANCE):
            worst[1:] = np.abs(results).max(axis=0)[1:]
        return worst

    return answer


def random_search(fun: Simulator, bounds: np.ndarray, budget: int, seed: int, noisy: bool) -> None:
    for x in np.random.default_rng(seed).uniform(bounds[:, 0], bounds[:, 1], (budget, len(bounds))):
        fun(x)


def suggested(trial: Any, bounds: np.ndarray, integers: Collection[int] = ()) -> np.ndarray:
    """The design of an Optuna trial."""
    return np.array(
        [
            trial.suggest_int(f"x{i:03}", *map(int, ends))
            if i in integers
            else trial.suggest_float(f"x{i:03}", *ends)
            for i, ends in enumerate(bounds)
        ]
    )


def optuna_gp(fun: Simulator, bounds: np.ndarray, budget: int, seed: int, noisy: bool) -> None:
    import optuna

    simulate = without_failures(fun)

    def objective(trial: optuna.Trial) -> float:
        y = simulate(suggested(trial, bounds, fun.benchmark.integers))
        for i, value in enumerate(y[1:]):
            trial.set_constraint(f"g{i}", value)
        return float(y[0])

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=not noisy)
    optuna.create_study(sampler=sampler).optimize(objective, n_trials=budget)


def egobox_kpls(fun: Simulator, bounds: np.ndarray, budget: int, seed: int, noisy: bool) -> None:
    import egobox

    simulate = without_failures(fun)
    centre = simulate(bounds.mean(axis=1))  # tells the number of constraints, and joins its start
    size = max(len(bounds) + 1, 5)
    start = np.asarray(egobox.lhs(bounds.tolist(), size, seed=seed))[: budget - 1]
    outputs = np.array([centre, *map(simulate, start)])
    if len(outputs) == budget:
        return
    egobox.Egor(
        bounds.tolist(),
        gp_config=egobox.GpConfig(kpls_dim=3),
        cstr_specs=[egobox.CstrSpec.leq(0.0, tol=TOLERANCE) for _ in centre[1:]],
        x_doe=np.vstack([bounds.mean(axis=1), start]),
        y_doe=outputs,
    ).minimize(lambda X: np.array([*map(simulate, X)]), max_iters=budget - len(outputs), seed=seed)


def botorch_log_ei(
    fun: Simulator, bounds: np.ndarray, budget: int, seed: int, noisy: bool
) -> np.ndarray | None:
    """The default GP and constrained log EI, from twice as many Sobol points as variables.

    The start is capped at a fifth of the budget. Until a design is feasible, BoTorch advises the
    probability of feasibility alone. `sample_around_best` fails with the analytic constrained EI,
    so the raw samples include perturbations of the best design instead.
    """
    import torch
    from botorch.acquisition import analytic
    from botorch.exceptions import ModelFittingError
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    simulate = without_failures(fun)
    lower, width, d = bounds[:, 0], np.ptp(bounds, axis=1), len(bounds)
    cube = torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.double)
    sobol = torch.quasirandom.SobolEngine(d, scramble=True, seed=seed)
    X = sobol.draw(min(2 * d, budget // 5), dtype=torch.double)
    Y = torch.tensor(np.array([simulate(lower + width * x) for x in X.numpy()]))
    while True:
        model = SingleTaskGP(X, Y)
        try:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        except ModelFittingError:
            model.eval()
        values = model.posterior(X).mean[:, 0].detach() if noisy else Y[:, 0]
        violation = Y[:, 1:].clamp(min=0).sum(dim=1)
        feasible = violation <= TOLERANCE
        best = values.where(feasible, torch.inf).argmin() if feasible.any() else violation.argmin()
        if len(X) == budget:
            return lower + width * X[best].numpy() if noisy else None
        limits: dict[int, tuple[float | None, float | None]]
        limits = dict.fromkeys(range(1, Y.shape[1]), (None, 0.0))
        if not limits:
            acquisition = analytic.LogExpectedImprovement(model, values[best], maximize=False)
        elif feasible.any():
            acquisition = analytic.LogConstrainedExpectedImprovement(
                model, best_f=values[best], objective_index=0, constraints=limits, maximize=False
            )
        else:
            acquisition = analytic.LogProbabilityOfFeasibility(model, limits)
        moves = 0.1 * torch.randn(256, d) * (torch.rand(256, d) < 20 / d)
        raw = torch.cat([sobol.draw(256, dtype=torch.double), (X[best] + moves).clamp(0, 1)])
        with torch.no_grad():
            starts = raw[acquisition(raw[:, None]).topk(4).indices, None]
        x, _ = optimize_acqf(acquisition, cube, 1, 4, batch_initial_conditions=starts)
        X = torch.cat([X, x])
        Y = torch.cat([Y, torch.tensor(simulate(lower + width * x[0].numpy()))[None]])
