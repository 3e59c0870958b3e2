"""A pymoo problem as the function and bounds that `minimize` takes."""

import sys
from typing import Any

import numpy as np

from pplsbo_ppl.problem.variables import Categorical, Integer, Real, Variable

EQUALITY = 1e-4  # pymoo's own default tolerance


def is_pymoo(fun: object) -> bool:
    module = sys.modules.get("pymoo.core.problem")
    return module is not None and isinstance(fun, module.Problem)


class PymooFunction:
    """Returns F, then G, then two limits for each equality in H."""

    def __init__(self, problem: Any) -> None:
        self._problem, self.objectives = problem, problem.n_obj
        self._named = getattr(problem, "vars", None)
        self._whole = problem.vtype is not None and np.dtype(problem.vtype).kind in "iub"

    def bounds(self) -> list[Any]:
        if self._named:
            return [_variable(variable) for variable in self._named.values()]
        if self._problem.xl is None or self._problem.xu is None:
            raise ValueError("The pymoo problem has no xl and xu. Set them, or give bounds=.")
        pairs = zip(self._problem.xl, self._problem.xu, strict=True)
        return [Integer(*pair) if self._whole else pair for pair in pairs]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        design: Any = x.astype(self._problem.vtype) if self._whole else x
        if self._named:
            values = zip(self._named, self.bounds(), x, strict=True)
            design = [{name: variable.coerce(value) for name, variable, value in values}]
        f, g, h = map(np.ravel, self._problem.evaluate(design, return_values_of=["F", "G", "H"]))
        return np.concatenate([f, g, h - EQUALITY, -h - EQUALITY])


def _variable(variable: Any) -> Variable:
    from pymoo.core import variable as kinds

    if isinstance(variable, kinds.Binary):
        return Categorical([False, True])
    if isinstance(variable, kinds.Choice):
        return Categorical(variable.options)
    return (Integer if isinstance(variable, kinds.Integer) else Real)(*variable.bounds)
