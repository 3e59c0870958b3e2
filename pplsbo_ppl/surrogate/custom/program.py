"""A NumPyro model as compiled functions of one vector, which holds its unconstrained latent sites.

A user's model cannot be padded, so every number of rows needs a compilation of its own. All the
compiled code belongs to a `Program`, and is freed with it.

n: rows    q: test points    c: input columns    p: latent numbers
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_sample
from numpyro.infer.util import potential_energy

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.numerics.compilation import light_jit
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.surrogate.custom.conditionals import are_independent, conditionals
from pplsbo_ppl.surrogate.settings import Surrogate

MOST_UNKNOWNS = 2000  # a fit takes the curvature in all of them
PRIOR_STARTS = 64
_INNER_DRAWS = 32  # of "f" for each posterior draw, where its moments have no formula

Trace = dict[str, dict[str, Any]]


class Arguments(NamedTuple):
    """What a model is called with, before its test inputs."""

    inputs: Array  # (n, c)
    outputs: Array  # (n,) or None, to simulate them


class Program:
    """Making one checks the model, and compiles nothing. Call it in float64."""

    def __init__(self, surrogate: Surrogate, rows: int, columns: int) -> None:
        self.surrogate, self._compiled = surrogate, dict[Any, Callable[..., Any]]()
        self.shapes: dict[str, tuple[int, ...]] = {}  # of the unconstrained latent sites
        blank = Arguments(np.zeros((rows, columns)), np.zeros(rows))
        jax.eval_shape(lambda data: self._inspect(data), blank)

    def compiled(self, function: Callable[..., Any], *fixed: Any) -> Callable[..., Any]:
        """`function(self, *fixed, …)`, with NumPy results."""
        if (key := (function, fixed)) not in self._compiled:
            self._compiled[key] = light_jit(functools.partial(function, self, *fixed))
        run = self._compiled[key]
        return lambda *arguments: jax.tree.map(np.asarray, run(*arguments))

    def energy(self, vector: Array, data: Arguments) -> Array:
        """Minus the log posterior density, up to a constant."""
        with handlers.block():
            return potential_energy(self._model, (*data, None), {}, self._unpacked(vector))

    def energy_and_gradient(self, vector: Array, data: Arguments) -> tuple[Array, Array]:
        return jax.value_and_grad(self.energy)(vector, data)

    def prior_vectors(self, data: Arguments, seed: Array) -> Array:
        """(PRIOR_STARTS, p)"""

        def one(key: Array) -> Array:
            trace = self._trace(data, None, key)
            return jnp.concat([jnp.zeros(0), *(_free(trace[n]).ravel() for n in self.shapes)])

        return jax.vmap(one)(jax.random.split(jax.random.key(seed), PRIOR_STARTS))

    def sites(self, vector: Array | None, data: Arguments, seed: Array) -> dict[str, Array]:
        """Every unobserved site's value: at `vector`, or else drawn from the prior."""
        trace = self._at(vector, data, None, jax.random.key(seed))
        kept = [s for s in trace.values() if s["type"] == "deterministic" or _is_latent(s)]
        return {site["name"]: site["value"] for site in kept}

    def moments(self, vector: Array, data: Arguments, tests: Array, seed: Array) -> Array:
        """(2, q) the mean and the variance of "f". Each test point is given to the model alone, so
        that no prediction depends on its company; the work on the rows is still done once."""
        return jax.vmap(lambda x: self._moments_at(x, vector, data, seed), out_axes=1)(tests)

    def gradients(
        self, vector: Array, data: Arguments, tests: Array, seed: Array
    ) -> tuple[Array, Array]:
        """`moments`, and their gradients (2, q, c)."""
        moments, pull = jax.vjp(lambda x: self.moments(vector, data, x, seed), tests)
        picks = jnp.broadcast_to(jnp.eye(2)[..., None], (2, 2, len(tests)))
        return moments, jax.vmap(pull)(picks)[0]

    def draw(self, vector: Array, data: Arguments, tests: Array, seed: Array) -> Array:
        """(q,) "f", jointly."""
        return self._at(vector, data, tests, jax.random.key(seed))["f"]["value"].reshape(len(tests))

    def left_out(
        self, draws: int, vector: Array, data: Arguments, seed: Array
    ) -> tuple[Array, Array]:
        """Given the other rows, each row's log density (n,) and (draws, n) draws of it.

        The model may observe a function of each output, such as its logarithm. The density is then
        that of the outputs themselves, and the draws are of the function.
        """
        key = jax.random.key(seed)
        site = self._at(vector, data, None, key)[self.observed]
        slopes = self.observed_values(data)[1]
        densities, drawn = conditionals(site["fn"], site["value"], key, draws)
        return densities.ravel() + jnp.log(jnp.abs(slopes)), drawn.reshape(draws, -1)

    def observed_values(self, data: Arguments) -> tuple[Array, Array]:
        """(n,) what the model observes, and its derivatives by the outputs."""

        def observed(outputs: Array) -> Array:
            trace = self._trace(data._replace(outputs=outputs), None, jax.random.key(0))
            return trace[self.observed]["value"].ravel()

        return jax.jvp(observed, (data.outputs,), (jnp.ones(len(data.inputs)),))

    def _moments_at(self, point: Array, vector: Array, data: Arguments, seed: Array) -> Array:
        def given(key: Array) -> Array:
            site = self._at(vector, data, point[None], key)["f"]
            found = _formulae(site) or (site["value"], 0.0)
            return jnp.array([jnp.reshape(part, ()) for part in found])

        keys = jax.random.split(jax.random.key(seed), _INNER_DRAWS if self._is_drawn else 1)
        means, variances = jax.vmap(given, out_axes=1)(keys)
        return jnp.array([means.mean(), variances.mean() + means.var()])

    def _model(self, *arguments: Any) -> None:
        with _Priors(self.surrogate.priors or {}):
            self.surrogate.model(*arguments)

    def _at(self, vector: Array | None, data: Arguments, tests: Array, key: Array) -> Trace:
        free = {} if vector is None else self._unpacked(vector)

        def value(site: dict[str, Any]) -> Array | None:
            known = site["type"] == "sample" and site["name"] in free
            return biject_to(site["fn"].support)(free[site["name"]]) if known else None

        return self._trace(data, tests, key, value)

    def _trace(
        self, data: Arguments, tests: Array, key: Array, values: Any = init_to_sample
    ) -> Trace:
        model = handlers.substitute(handlers.seed(self._model, key), substitute_fn=values)
        with handlers.block():
            return handlers.trace(model).get_trace(*data, tests)

    def _unpacked(self, vector: Array) -> dict[str, Array]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()], dtype=int)
        parts = zip(self.shapes.items(), jnp.split(vector, ends)[:-1], strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def _inspect(self, data: Arguments) -> None:
        """Learn the model's sites, or refuse it."""
        name, rows, key = self.surrogate.name, len(data.inputs), jax.random.key(0)
        try:
            fitting, alone, several = (
                self._trace(data, tests, key)
                for tests in (None, data.inputs[:1], data.inputs[np.zeros(rows + 1, int)])
            )
        except Exception as error:
            raise ValueError(
                f"The surrogate {name} fails on inputs of shape {data.inputs.shape}, outputs of "
                f"shape ({rows},) and test_inputs that are None or have as many columns. It must "
                f"compute with jax.numpy. {type(error).__name__}: {str(error)[:300]}"
            ) from error
        latents = {key: site for key, site in fitting.items() if _is_latent(site)}
        observed = [
            key
            for key, site in fitting.items()
            if site["type"] == "sample" and site["is_observed"] and np.size(site["value"]) == rows
        ]
        if fault := _fault(fitting, several, observed, self.surrogate, rows + 1):
            raise ValueError(f"The surrogate {name} {fault}")
        self.shapes = {key: _free(site).shape for key, site in latents.items()}
        if (size := sum(map(math.prod, self.shapes.values()))) > MOST_UNKNOWNS:
            raise ValueError(
                f"The surrogate {name} has {size:,} unknown numbers, and the limit is "
                f"{MOST_UNKNOWNS:,}. Integrate some out, or use a smaller model."
            )
        self.observed = "y" if "y" in observed else observed[0]
        self.independent_rows = are_independent(fitting[self.observed]["fn"])
        drawn = {key for key, site in alone.items() if _is_latent(site)} - set(latents)
        self._is_drawn = bool(drawn - {"f"} if _formulae(alone["f"]) else drawn)


@functools.lru_cache(maxsize=8)
@in_float64
def program_of(surrogate: Surrogate, rows: int, columns: int) -> Program:
    """Outputs with one model share its compiled code."""
    return Program(surrogate, rows, columns)


class _Priors(handlers.Messenger):
    def __init__(self, priors: Any) -> None:
        super().__init__()
        self._priors = priors

    def process_message(self, msg: dict[str, Any]) -> None:
        if _is_latent(msg) and msg["name"] in self._priors:
            old, new = msg["fn"], self._priors[msg["name"]]
            batch = old.shape()[: len(old.shape()) - new.event_dim]
            msg["fn"] = new.expand(batch).to_event(old.event_dim - new.event_dim)


def _fault(fitting: Trace, predicting: Trace, observed: list[str], of: Surrogate, q: int) -> str:
    latents = [name for name, site in fitting.items() if _is_latent(site)]
    if "f" not in predicting:
        return (
            'has no site "f". Given test_inputs, it must record the function there, with '
            'numpyro.deterministic("f", ...) or numpyro.sample("f", ...).'
        )
    if "f" in latents:
        return 'samples "f" even without test_inputs. Give that site another name.'
    if np.size(predicting["f"]["value"]) != q:
        shape = np.shape(predicting["f"]["value"])
        return f'gives "f" the shape {shape} for {q} test_inputs. It needs one value for each.'
    if not observed:
        return (
            'never observes its outputs. Add a site such as numpyro.sample("y", ..., obs=outputs).'
        )
    for name, site in fitting.items():
        if site["type"] == "param":
            return f"has a parameter {name!r} with no prior. Use numpyro.sample for it."
        if name in latents and site["fn"].support.is_discrete:
            return f"has a discrete site {name!r}, which gradients cannot fit. Sum it out."
    for name in of.priors or ():
        if name not in latents:
            return f"has no site {name!r} to give a prior. Its sites are {', '.join(latents)}."
    return ""


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _free(site: dict[str, Any]) -> Array:
    return jnp.asarray(biject_to(site["fn"].support).inv(site["value"]))


def _formulae(site: dict[str, Any]) -> tuple[Array, Array] | None:
    """The mean and the variance of a sampled site, if NumPyro knows them."""
    try:
        return (site["fn"].mean, site["fn"].variance) if site["type"] == "sample" else None
    except NotImplementedError:
        return None
