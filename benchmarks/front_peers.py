"""Other optimisers of several objectives, each with its own default start.

Every function here takes `(fun, bounds, objectives, budget, seed)`.
"""

import warnings

import numpy as np

from benchmarks.peers import Function, suggested


def nsga2(fun: Function, bounds: np.ndarray, objectives: int, budget: int, seed: int) -> None:
    """pymoo's population of 100 would make 100 evaluations a random search, so it shrinks."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.core.termination import NoTermination
    from pymoo.problems.static import StaticProblem

    limits = len(fun(bounds.mean(axis=1))) - objectives
    problem = Problem(len(bounds), objectives, limits, xl=bounds[:, 0], xu=bounds[:, 1])
    size = int(np.clip(budget // 40, 20, 100))
    search = NSGA2(size).setup(problem, termination=NoTermination(), seed=seed)
    for _ in range(budget // size):
        population = search.ask()
        outputs = np.array([fun(design) for design in population.get("X")])
        values = StaticProblem(problem, F=outputs[:, :objectives], G=outputs[:, objectives:])
        search.tell(search.evaluator.eval(values, population))


def optuna_gp(fun: Function, bounds: np.ndarray, objectives: int, budget: int, seed: int) -> None:
    import optuna

    def objective(trial: optuna.Trial) -> list[float]:
        y = fun(suggested(trial, bounds))
        if np.isnan(y).any():  # it clips infinite values itself
            raise FloatingPointError
        for i, value in enumerate(y[objectives:]):
            trial.set_constraint(f"g{i}", value)
        return list(y[:objectives])

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * objectives)
    study.optimize(objective, n_trials=budget, catch=FloatingPointError)


def botorch_nehvi(
    fun: Function, bounds: np.ndarray, objectives: int, budget: int, seed: int
) -> None:
    """qLogNEHVI on the default GP, with the reference point that BoTorch infers.

    The start is as for one objective. An output that is not finite counts as the worst one seen,
    since a design that is left out of the fit would be proposed again and again.
    """
    import torch
    from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
    from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
    from botorch.exceptions import ModelFittingError
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from botorch.utils.multi_objective import infer_reference_point, is_non_dominated
    from gpytorch.mlls import ExactMarginalLogLikelihood

    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    lower, width, d = bounds[:, 0], np.ptp(bounds, axis=1), len(bounds)
    cube = torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.double)
    sobol = torch.quasirandom.SobolEngine(d, scramble=True, seed=seed)
    X = sobol.draw(min(max(2 * d, 10), budget // 5), dtype=torch.double)
    Y = -torch.tensor(np.array([fun(lower + width * x) for x in X.numpy()]))
    while len(X) < budget:
        Y = Y.where(Y.isfinite(), Y.where(Y.isfinite(), torch.inf).amin(dim=0))
        model = SingleTaskGP(X, Y)
        try:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        except ModelFittingError:
            model.eval()
        feasible = (Y[:, objectives:] >= 0).all(dim=1)
        gains = (Y[feasible] if feasible.sum() > 1 else Y)[:, :objectives]
        limits = [lambda Z, i=i: -Z[..., i] for i in range(objectives, Y.shape[1])]
        acquisition = qLogNoisyExpectedHypervolumeImprovement(
            model,
            infer_reference_point(gains[is_non_dominated(gains)]),
            X,
            objective=IdentityMCMultiOutputObjective(list(range(objectives))),
            constraints=limits or None,
            prune_baseline=True,
        )
        x, _ = optimize_acqf(acquisition, cube, 1, 4, raw_samples=256, options={"maxiter": 200})
        X = torch.cat([X, x])
        Y = torch.cat([Y, -torch.tensor(fun(lower + width * x[0].numpy()))[None]])
