"""The three ways to fit PPLS, as plain settings. Importing this does not load JAX."""

from dataclasses import dataclass
from typing import ClassVar

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.checks import finite_number, whole_number

M_STEPS = ("monotone", "paper")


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

    name: ClassVar[str] = "em"
    max_steps: int = 1000
    tolerance: float = 1e-6
    m_step: str = "monotone"

    def __post_init__(self) -> None:
        _store(
            self,
            max_steps=whole_number(self.max_steps, "EM's max_steps", 1),
            tolerance=finite_number(self.tolerance, "EM's tolerance"),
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

    name: ClassVar[str] = "svi"
    steps: int = 1000
    learning_rate: float = 0.1
    draws: int = 1000

    def __post_init__(self) -> None:
        _store(
            self,
            steps=whole_number(self.steps, "SVI's steps", 1),
            learning_rate=finite_number(self.learning_rate, "SVI's learning_rate"),
            draws=whole_number(self.draws, "SVI's draws", 1),
        )
        if self.learning_rate <= 0:
            raise ValueError(f"SVI's learning_rate must be above 0, not {self.learning_rate}.")


@dataclass(frozen=True)
class NUTS:
    """The No-U-Turn sampler. Each of `chains` keeps `draws` after `warmup` steps of tuning."""

    name: ClassVar[str] = "nuts"
    chains: int = 4
    warmup: int = 500
    draws: int = 500
    target_accept: float = 0.85

    def __post_init__(self) -> None:
        _store(
            self,
            chains=whole_number(self.chains, "NUTS's chains", 1),
            warmup=whole_number(self.warmup, "NUTS's warmup", 1),
            draws=whole_number(self.draws, "NUTS's draws", 4),
            target_accept=finite_number(self.target_accept, "NUTS's target_accept"),
        )
        if not 0 < self.target_accept < 1:
            raise ValueError(
                f"NUTS's target_accept must lie between 0 and 1, not {self.target_accept}."
            )


Inference = EM | SVI | NUTS


def read_inference(inference: object) -> Inference:
    """Return the settings that a name such as "svi" stands for. Settings pass through."""
    if isinstance(inference, Inference):
        return inference
    if not isinstance(inference, str):
        raise TypeError(
            'inference must be "em", "svi" or "nuts", or pb.EM(...), pb.SVI(...) or pb.NUTS(...), '
            f"not {inference!r:.80}."
        )
    # A single fit can afford more steps of EM than a search, which refits for every design.
    by_name = {settings.name: settings for settings in (EM(max_steps=10_000), SVI(), NUTS())}
    if inference not in by_name:
        raise ValueError(f"Unknown inference {inference!r:.80}. {suggest(inference, by_name)}")
    return by_name[inference]
