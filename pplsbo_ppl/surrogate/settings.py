"""Which model stands for which output, and how it is fitted. Importing this does not load JAX."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, NoReturn

from pplsbo_ppl.errors import suggest
from pplsbo_ppl.problem.checks import true_or_false
from pplsbo_ppl.problem.shapes import wholes
from pplsbo_ppl.subspace.settings import EM, NUTS, SVI
from pplsbo_ppl.surrogate.warped.tuning import WarpedTuning

# A search fits for every proposal, so "nuts" stands for shorter chains than it does elsewhere.
SHORT_NUTS = NUTS(2, warmup=200, draws=256)
_ENGINES: dict[str, Any] = {"map": "map", "svi": SVI(), "nuts": SHORT_NUTS}


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A NumPyro model of one output, with the way to fit it; stands in for `surrogate=model`.

    model: takes `(inputs, outputs=None, test_inputs=None)`, and has a site "f" for the function at
        the test inputs.
    inference: "map", with a spread from the curvature at the mode; "svi"; "nuts"; or settings.
        NUTS takes over from either approximation where that does not match the posterior.
    standardize: False gives the model the variables and the output in their own units, in place of
        the unit cube and a standardised output.
    priors: NumPyro distributions, by site, to use in place of the model's own.
    """

    model: Callable[..., Any]
    inference: str | SVI | NUTS = "map"
    _: KW_ONLY
    standardize: bool = True
    priors: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.model):
            raise TypeError(
                f"A surrogate must be a NumPyro model, such as pb.gp_model, not {self.model!r:.80}."
            )
        try:
            inspect.signature(self.model).bind("inputs", "outputs", "test_inputs")
        except TypeError as error:
            raise TypeError(
                f"The surrogate {self.name} must take (inputs, outputs=None, test_inputs=None), as "
                f"pb.gp_model does, but it cannot be called so: {error}."
            ) from None
        if not isinstance(self.priors, Mapping | None):
            raise TypeError(f"priors must be a dict of distributions, not {self.priors!r:.80}.")
        object.__setattr__(self, "inference", read_engine(self.inference))
        object.__setattr__(self, "standardize", true_or_false(self.standardize, "standardize"))

    @property
    def name(self) -> str:
        named = getattr(self.model, "func", self.model)  # it may be a partial
        return str(getattr(named, "__name__", type(named).__name__))


class Absent:
    """Stands for a model that a stored study was searched with, and that a file cannot hold."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *arguments: Any) -> NoReturn:
        raise TypeError(f"The surrogate {self.__name__} was not given.")


Choice = Surrogate | Mapping[str, Surrogate] | None  # for every output, by name, or the default


@dataclass(frozen=True)
class ModelSettings:
    """Every option that a study's model reads."""

    surrogate: Choice = None
    latent_dim: int | Literal["auto"] = "auto"
    inference: EM | SVI | None = None  # of the subspace; None is a short run of EM
    tuning: WarpedTuning = field(default_factory=WarpedTuning)


def read_engine(inference: object) -> str | SVI | NUTS:
    if isinstance(inference, SVI | NUTS):
        return inference
    if not isinstance(inference, str):
        raise TypeError(
            'A surrogate\'s inference must be "map", "svi" or "nuts", or pb.SVI(...) or '
            f"pb.NUTS(...), not {inference!r:.80}."
        )
    if inference not in _ENGINES:
        raise ValueError(f"Unknown inference {inference!r:.80}. {suggest(inference, _ENGINES)}")
    return _ENGINES[inference]


def read_choice(given: Any) -> Choice:
    """Read the option `surrogate`. Naming the default model is the same as naming none."""
    if isinstance(given, Mapping):
        # Outputs with one model get one `Surrogate`, and so share its compiled code.
        read = {id(model): _read_one(model) for model in given.values()}
        chosen = {name: read[id(model)] for name, model in given.items()}
        return {name: model for name, model in chosen.items() if model} or None
    return _read_one(given)


def by_output(choice: Choice, outputs: Sequence[str]) -> dict[str, Surrogate]:
    """Return the models of those of `outputs` that do not keep the default. A vector's model serves
    each entry."""
    if not isinstance(choice, Mapping):
        return dict.fromkeys(outputs, choice) if choice else {}
    known = {name for output in outputs for name in (output, *wholes(output))}
    for name in choice:  # before the first result, an entry's vector stands for it
        if name not in known and set(wholes(str(name))).isdisjoint(outputs):
            raise ValueError(
                f"surrogate names {name!r:.80}, which is not an output that the objective or a "
                f"constraint needs. {suggest(name, outputs)}"
            )
    named = {output: [n for n in (output, *wholes(output)) if n in choice] for output in outputs}
    return {output: choice[names[0]] for output, names in named.items() if names}


def choice_data(choice: Choice) -> str | dict[str, str] | None:
    """Plain data, in which only the models' names survive."""
    if isinstance(choice, Mapping):
        return {output: model.name for output, model in choice.items()}
    return choice.name if choice else None


def absent_choice(data: str | Mapping[str, str] | None) -> Choice:
    if isinstance(data, Mapping):
        return {output: Surrogate(Absent(name)) for output, name in data.items()}
    return Surrogate(Absent(data)) if data else None


def absence(choice: Choice) -> str:
    """Return a sentence on the models that are `Absent`, or "" if none is."""
    if not choice:
        return ""
    models = choice.values() if isinstance(choice, Mapping) else [choice]
    names = dict.fromkeys(model.name for model in models if isinstance(model.model, Absent))
    said = f"This study's surrogate is Python code ({', '.join(names)}), which a file cannot hold."
    return said if names else ""


def _read_one(given: Any) -> Surrogate | None:
    if given is None or isinstance(given, Surrogate):
        return given
    from pplsbo_ppl.surrogate.warped.model import warped_gp_model  # any model has loaded JAX

    return None if given is warped_gp_model else Surrogate(given)
