"""Bayesian optimisation of expensive, constrained simulations.

The names listed here are the public interface. Each is imported on first use, so that
workers and quick commands never load JAX.
"""

import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pplsbo_ppl.api.fit import PPLSFit, fit_ppls
    from pplsbo_ppl.api.measurements import read_column
    from pplsbo_ppl.api.minimize import Result, minimize
    from pplsbo_ppl.api.study import Study
    from pplsbo_ppl.problem.cases import Cases
    from pplsbo_ppl.problem.fidelity import Fidelity
    from pplsbo_ppl.problem.initial import LatinHypercube, PlackettBurman, Sobol
    from pplsbo_ppl.problem.measured import Measured
    from pplsbo_ppl.problem.problem import Problem
    from pplsbo_ppl.problem.region import Exhausted
    from pplsbo_ppl.problem.uncertain import Uncertain
    from pplsbo_ppl.problem.variables import Categorical, Discrete, Integer, Real
    from pplsbo_ppl.run.command import Command
    from pplsbo_ppl.run.outcome import Retry, Stop
    from pplsbo_ppl.search.settings import EI, PPLS, UCB
    from pplsbo_ppl.store.trial import Trial
    from pplsbo_ppl.subspace.model import ppls_model
    from pplsbo_ppl.subspace.settings import EM, NUTS, SVI
    from pplsbo_ppl.surrogate.rbf.model import gp_model
    from pplsbo_ppl.surrogate.settings import Surrogate
    from pplsbo_ppl.surrogate.warped.model import warped_gp_model

_HOMES = {
    "api.fit": ["PPLSFit", "fit_ppls"],
    "api.measurements": ["read_column"],
    "api.minimize": ["Result", "minimize"],
    "api.study": ["Study"],
    "problem.initial": ["LatinHypercube", "PlackettBurman", "Sobol"],
    "problem.problem": ["Problem"],
    "problem.region": ["Exhausted"],
    "problem.cases": ["Cases"],
    "problem.measured": ["Measured"],
    "problem.uncertain": ["Uncertain"],
    "problem.fidelity": ["Fidelity"],
    "problem.variables": ["Categorical", "Discrete", "Integer", "Real"],
    "run.command": ["Command"],
    "run.outcome": ["Retry", "Stop"],
    "search.settings": ["EI", "PPLS", "UCB"],
    "store.trial": ["Trial"],
    "subspace.model": ["ppls_model"],
    "subspace.settings": ["EM", "NUTS", "SVI"],
    "surrogate.rbf.model": ["gp_model"],
    "surrogate.settings": ["Surrogate"],
    "surrogate.warped.model": ["warped_gp_model"],
}
__all__ = [
    "EI",
    "EM",
    "NUTS",
    "PPLS",
    "SVI",
    "UCB",
    "Cases",
    "Categorical",
    "Command",
    "Discrete",
    "Exhausted",
    "Fidelity",
    "Integer",
    "LatinHypercube",
    "Measured",
    "PPLSFit",
    "PlackettBurman",
    "Problem",
    "Real",
    "Result",
    "Retry",
    "Sobol",
    "Stop",
    "Study",
    "Surrogate",
    "Trial",
    "Uncertain",
    "fit_ppls",
    "gp_model",
    "minimize",
    "ppls_model",
    "read_column",
    "warped_gp_model",
]
__version__ = "0.1.0"

# NumPyro imports tqdm.auto, which asks a notebook for widgets. Our progress bar needs none.
warnings.filterwarnings("ignore", "IProgress not found", module="tqdm")


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
