"""The options of a search, checked when they are made. Importing this does not load JAX."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.checks import finite_number, whole_number
from pplsbo_ppl.search.tuning import Tuning
from pplsbo_ppl.subspace.settings import EM, SVI
from pplsbo_ppl.surrogate.settings import Choice, ModelSettings, choice_data, read_choice

# Where each method is made from the settings, under this package
METHODS = {
    "ppls+": "plus.method.PPLSPlus",
    "ppls": "paper.method.ppls_bo",
    "pls": "paper.method.pls_bo",
    "pca": "paper.method.pca_bo",
    "bo": "paper.method.classical_bo",
}
STORED = ("method", "latent_dim", "acquisition", "inference")  # the settings that are plain data


def _keep_count(settings: object, name: str, least: int) -> None:
    object.__setattr__(settings, name, whole_number(getattr(settings, name), name, least))


def _keep_number(settings: object, name: str) -> float:
    number = finite_number(getattr(settings, name), name)
    object.__setattr__(settings, name, number)
    return number


def _keep_rho(settings: object) -> None:
    if not -1 <= (rho := _keep_number(settings, "rho")) <= 0:
        raise ValueError(
            f"rho must be a number from -1 (respect constraints) to 0 (ignore them), not {rho}."
        )


@dataclass(frozen=True)
class EI:
    """Expected improvement; stands in for `acquisition="ei"`.

    xi: only gains beyond this count, in standard deviations of the objective. More explores more.
    rho: each constraint multiplies the acquisition by `1 + rho * P(violation)`.
    """

    xi: float = 0.0
    rho: float = -1.0

    def __post_init__(self) -> None:
        _keep_number(self, "xi")
        _keep_rho(self)


@dataclass(frozen=True)
class UCB:
    """The confidence bound `-mean + gamma * sd`; stands in for `acquisition="ucb"`.

    gamma: None follows the paper's schedule, `0.2 * latent_dim * ln(2 * (k + 1))` at proposal k.
    rho: each constraint multiplies the acquisition by `1 + rho * P(violation)`.
    """

    gamma: float | None = None
    rho: float = -1.0

    def __post_init__(self) -> None:
        if self.gamma is not None and _keep_number(self, "gamma") < 0:
            raise ValueError(f"gamma must be None or at least 0, not {self.gamma}.")
        _keep_rho(self)


@dataclass(frozen=True)
class PPLS:
    """The paper's PPLS-BO; stands in for `method="ppls"`.

    draws: Monte Carlo draws of the latent variables. The paper uses 1000.
    population, generations: the effort of NSGA-II, which maximises the acquisition. By default
        the generations grow with the latent dimension, as `10 + 2 * latent_dim` up to 60.
    prior_rows: keeps the scatter of `p(s | z)` alive, by pooling each variable's fitted noise with
        rows of its whole variance: this many, times the latent dimension over the number of
        variables. 0 draws with the fitted noise, as the paper does.
    """

    draws: int = 128
    population: int = 32
    generations: int | None = None
    prior_rows: int = 5

    def __post_init__(self) -> None:
        _keep_count(self, "draws", 1)
        _keep_count(self, "population", 4)
        _keep_count(self, "prior_rows", 0)
        if self.generations is not None:
            _keep_count(self, "generations", 1)


# For each option, the names that it takes and the typed object, if any, behind each.
_CHOICES: dict[str, dict[str, type | None]] = {
    "method": dict.fromkeys(METHODS) | {"ppls": PPLS},
    "acquisition": {"ei": EI, "ucb": UCB},
    "inference": {"em": EM, "svi": SVI},
}
# In a search each fit goes on from the last, so "em" stands for the paper's budget of steps.
_PRESETS: dict[str, dict[str, Any]] = {"em": {"max_steps": 100}}


def _refuse_unknown(given: Mapping[str, Any], known: list[str], owner: str) -> None:
    for name in given:
        if name not in known:
            advice = suggest(name, known) if known else "It takes none."
            raise ValueError(f"{owner} has no setting {name!r}. {advice}")


def _parse(option: str, value: Any) -> Any:
    """Return the typed object for a name, an object, or a table such as {"name": "ucb",
    "gamma": 2}."""
    choices = _CHOICES[option]
    if type(value) in choices.values():
        return value
    if not isinstance(value, str | Mapping):
        names = ", ".join(repr(name) for name in choices)
        objects = " or ".join(f"pb.{kind.__name__}(...)" for kind in choices.values() if kind)
        raise TypeError(f"{option} must be one of {names}, or {objects}, not {value!r}.")
    table = {"name": value} if isinstance(value, str) else dict(value)
    if "name" not in table:
        raise ValueError(f'A table for {option} needs a name, such as name = "{[*choices][-1]}".')
    name = table.pop("name")
    if not isinstance(name, str) or name not in choices:
        raise ValueError(f"Unknown {option} {name!r}. {suggest(name, choices)}")
    kind = choices[name]
    known = [field.name for field in fields(kind)] if kind else []
    _refuse_unknown(table, known, f"The {option} {name!r}")
    return kind(**_PRESETS.get(name, {}) | table) if kind else name


def _name(option: str, value: Any) -> str:
    names = {kind: name for name, kind in _CHOICES[option].items()}
    return names.get(type(value), value)


def _plain(option: str, value: Any) -> str | dict[str, Any]:
    name = _name(option, value)
    return name if value == _parse(option, name) else {"name": name, **asdict(value)}


@dataclass(frozen=True, init=False)
class Settings:
    """Every option that a method reads. Names and tables are turned into their typed objects."""

    method: str | PPLS
    latent_dim: int | Literal["auto"]
    acquisition: EI | UCB
    inference: EM | SVI
    surrogate: Choice
    tuning: Tuning

    def __init__(
        self,
        method: str | PPLS | Tuning | Mapping[str, Any] = "ppls+",
        latent_dim: int | str = "auto",
        acquisition: str | EI | UCB | Mapping[str, Any] = "ei",
        inference: str | EM | SVI | Mapping[str, Any] = "em",
        surrogate: Any = None,
    ) -> None:
        method, tuning = ("ppls+", method) if isinstance(method, Tuning) else (method, Tuning())
        object.__setattr__(self, "method", _parse("method", method))
        object.__setattr__(self, "tuning", tuning)
        object.__setattr__(self, "surrogate", read_choice(surrogate))
        object.__setattr__(self, "latent_dim", latent_dim)
        object.__setattr__(self, "acquisition", _parse("acquisition", acquisition))
        object.__setattr__(self, "inference", _parse("inference", inference))
        if not isinstance(latent_dim, str):
            _keep_count(self, "latent_dim", 1)
        elif latent_dim != "auto":
            raise ValueError(f'latent_dim must be "auto" or a whole number, not {latent_dim!r}.')
        if self.surrogate and self.follows_the_paper:
            raise ValueError(
                f"The method {self.method_name!r} has the paper's own surrogate. To bring "
                'another, use the default method, "ppls+".'
            )

    @property
    def method_name(self) -> str:
        return _name("method", self.method)

    @property
    def follows_the_paper(self) -> bool:
        return METHODS[self.method_name].startswith("paper.")

    @property
    def model(self) -> ModelSettings:
        """The options of the default method's model. The paper's are for another subspace."""
        if self.follows_the_paper:
            return ModelSettings()
        inference = None if self.inference == _parse("inference", "em") else self.inference
        return ModelSettings(self.surrogate, self.latent_dim, inference, self.tuning.model)

    def check_levels(self, name: str) -> None:
        """Refuse what cannot work with the Fidelity `name`."""
        if self.follows_the_paper:
            raise ValueError(
                f"The method {self.method_name!r} cannot use levels of fidelity. Use the default "
                f'method, "ppls+", or else fix {name!r} at one level, with a Categorical of one '
                "choice."
            )

    def check(self, dim: int) -> None:
        """Refuse a latent space larger than the `dim` columns of the unit cube."""
        if self.latent_dim != "auto" and self.latent_dim > dim:
            raise ValueError(
                f"latent_dim={self.latent_dim} is more than the {dim} dimension(s) that the free "
                f'variables span. Use at most {dim}, or "auto".'
            )

    def to_data(self) -> dict[str, Any]:
        """JSON data, which `from_data` reads back, of the settings that are `STORED`."""
        chosen = {option: _plain(option, getattr(self, option)) for option in _CHOICES}
        return chosen | {"latent_dim": self.latent_dim}

    def described(self) -> dict[str, Any]:
        """Return the same, with the names of the user's models if there are any."""
        names = choice_data(self.surrogate)
        return self.to_data() | ({"surrogate": names} if names else {})

    @classmethod
    def from_data(cls, data: Mapping[str, Any], surrogate: Choice = None) -> "Settings":
        _refuse_unknown(data, list(STORED), "The search")
        return cls(**data, surrogate=surrogate)
