"""The three ways to fit PPLS, as plain settings. Importing this does not load JAX."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from pplsbo_ppl.errors import suggest

M_STEPS = ("monotone", "paper")


def whole_number(name: str, value: object, least: int) -> int:
    """`value` as an int, or an error that names the setting."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def _finite_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


def _store(settings: object, **values: float) -> None:
    """Keep the checked, built-in form of each field, so that settings save as plain data."""
    for name, value in values.items():
        object.__setattr__(settings, name, value)


@dataclass(frozen=True)
class EM:
    """Maximum likelihood by expectation maximisation.

    It stops once a step changes the log likelihood per row by less than `tolerance`, or after
    `max_steps`. The "monotone" M-step never lowers the likelihood; the "paper" one can.
    """

    max_steps: int = 1000
    tolerance: float = 1e-6
    m_step: str = "monotone"

    def __post_init__(self) -> None:
        _store(
            self,
            max_steps=whole_number("EM's max_steps", self.max_steps, 1),
            tolerance=_finite_number("EM's tolerance", self.tolerance),
        )
        if self.tolerance < 0:
            raise ValueError(f"EM's tolerance must be 0 or more, not {self.tolerance}.")
        if self.m_step not in M_STEPS:
            raise ValueError(f"Unknown m_step {self.m_step!r}. {suggest(self.m_step, M_STEPS)}")


@dataclass(frozen=True)
class SVI:
    """Stochastic variational inference: `steps` of Adam, then `draws` from the fitted guide.

    The learning rate falls from `learning_rate` to a fiftieth of it.
    """

    steps: int = 1000
    learning_rate: float = 0.1
    draws: int = 1000

    def __post_init__(self) -> None:
        _store(
            self,
            steps=whole_number("SVI's steps", self.steps, 1),
            learning_rate=_finite_number("SVI's learning_rate", self.learning_rate),
            draws=whole_number("SVI's draws", self.draws, 1),
        )
        if self.learning_rate <= 0:
            raise ValueError(f"SVI's learning_rate must be above 0, not {self.learning_rate}.")


@dataclass(frozen=True)
class NUTS:
    """The No-U-Turn sampler. Each of `chains` keeps `draws` after `warmup` steps of tuning."""

    chains: int = 4
    warmup: int = 500
    draws: int = 500
    target_accept: float = 0.85

    def __post_init__(self) -> None:
        _store(
            self,
            chains=whole_number("NUTS's chains", self.chains, 1),
            warmup=whole_number("NUTS's warmup", self.warmup, 1),
            draws=whole_number("NUTS's draws", self.draws, 4),
            target_accept=_finite_number("NUTS's target_accept", self.target_accept),
        )
        if not 0 < self.target_accept < 1:
            raise ValueError(
                f"NUTS's target_accept must lie between 0 and 1, not {self.target_accept}."
            )


Inference = EM | SVI | NUTS
