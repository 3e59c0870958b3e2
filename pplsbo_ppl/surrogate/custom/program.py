"""A NumPyro model as compiled functions of one vector, which holds its unconstrained latent sites.

A user's model cannot be padded, so every number of rows needs a compilation of its own. All the
compiled code belongs to a `Program`, and is freed with it.

n: rows    q: test points    c: input columns    p: latent numbers    s: draws of those
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_sample
from numpyro.infer.util import potential_energy

from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.numerics.compilation import light_jit
from pplsbo_ppl.numerics.precision import in_float64
from pplsbo_ppl.surrogate.custom.likelihood import Core, Link, conditionals, row_mask
from pplsbo_ppl.surrogate.custom.sites import (
    Site,
    Trace,
    fault_in_fitting,
    fault_in_predicting,
    is_improper,
    is_latent,
    known_moments,
    observing,
    unconstrained,
)
from pplsbo_ppl.surrogate.settings import Surrogate

MOST_UNKNOWNS = 2000  # a fit takes the curvature in all of them
PRIOR_STARTS = 64
_INNER_DRAWS = 32  # of "f" for each posterior draw, where its moments have no formula

Latents = dict[str, Array]  # unconstrained, by site


class Arguments(NamedTuple):
    """What a model is called with, before its test inputs."""

    inputs: Array  # (n, c)
    outputs: Array  # (n,)


class Program:
    """Making one checks the model, and compiles nothing. Call it in float64."""

    def __init__(self, surrogate: Surrogate, rows: int, columns: int) -> None:
        self.surrogate, self._compiled = surrogate, dict[Any, Callable[..., Any]]()
        self.shapes: dict[str, tuple[int, ...]] = {}  # of the unconstrained latent sites
        blank = Arguments(np.zeros((rows, columns)), np.zeros(rows))
        jax.eval_shape(lambda data: self._inspect(data), blank)

    def compiled(self, function: Callable[..., Any], *fixed: Any) -> Callable[..., Any]:
        """Compile `function(self, *fixed, …)`, with NumPy results."""
        if (key := (function, fixed)) not in self._compiled:
            self._compiled[key] = light_jit(functools.partial(function, self, *fixed))
        run = self._compiled[key]
        return lambda *arguments: jax.tree.map(np.asarray, run(*arguments))

    def compiled_over(self, function: Callable[..., Any], *fixed: Any) -> Callable[..., Any]:
        """Compile `function(self, *fixed, vector, …, seed)` for each of (s, p) vectors, stacked."""
        return self.compiled(Program._over, function, fixed)

    def energy(self, vector: Array, data: Arguments) -> Array:
        """Minus the log posterior density, up to a constant."""
        with handlers.block():
            return potential_energy(self._proper, (*data, None), {}, self._unpacked(vector))

    def energy_and_gradient(self, vector: Array, data: Arguments) -> tuple[Array, Array]:
        return jax.value_and_grad(self.energy)(vector, data)

    def prior_vectors(self, data: Arguments, seed: Array) -> Array:
        """Draw (PRIOR_STARTS, p) vectors from the prior."""

        def one(key: Array) -> Array:
            trace = self._trace(data, None, key)
            return jnp.concat(
                [jnp.zeros(0), *(unconstrained(trace[n]).ravel() for n in self.shapes)]
            )

        return jax.vmap(one)(jax.random.split(jax.random.key(seed), PRIOR_STARTS))

    def sites(self, vector: Array, data: Arguments, seed: Array) -> tuple[Latents, Latents]:
        """Return every unobserved site's value, and each latent one's log prior density."""
        trace = self._at(self._unpacked(vector), data, None, jax.random.key(seed))
        priors = {name: trace[name]["fn"].log_prob(trace[name]["value"]) for name in self.shapes}
        return _values(trace), priors

    def simulated(self, _: Array, data: Arguments, seed: Array) -> tuple[Latents, Array]:
        """Draw every unobserved site from the prior, and (n,) outputs given those."""
        prior_key, key = jax.random.split(jax.random.key(seed))
        trace = self._trace(data, None, prior_key)
        site, latents = trace[self.observed], {n: unconstrained(trace[n]) for n in self.shapes}
        shape = jnp.broadcast_shapes(site["fn"].shape(), jnp.shape(site["value"]))
        drawn = site["fn"].expand(shape[: len(shape) - site["fn"].event_dim]).sample(key)
        return _values(trace), self._link(latents, data).undo(drawn.reshape(1, -1), slice(None))[0]

    def moments(self, vector: Array, data: Arguments, tests: Array, seed: Array) -> Array:
        """Return (2, q) the mean and the variance of "f". Each test point is given to the model
        alone, so that no prediction depends on its company; the work on the rows is still done
        once."""
        latents = self._unpacked(vector)
        return jax.vmap(lambda x: self._moments_at(x, latents, data, seed), out_axes=1)(tests)

    def gradients(
        self, vector: Array, data: Arguments, tests: Array, seed: Array
    ) -> tuple[Array, Array]:
        """Return `moments`, and their gradients (2, q, c)."""
        moments, pull = jax.vjp(lambda x: self.moments(vector, data, x, seed), tests)
        picks = jnp.broadcast_to(jnp.eye(2)[..., None], (2, 2, len(tests)))
        return moments, jax.vmap(pull)(picks)[0]

    def draw(self, vector: Array, data: Arguments, tests: Array, seed: Array) -> Array:
        """Draw (q,) values of "f", jointly."""
        trace = self._at(self._unpacked(vector), data, tests, jax.random.key(seed))
        return trace["f"]["value"].reshape(len(tests))

    def results(
        self, count: int, vector: Array, data: Arguments, tests: Array, seed: Array
    ) -> Array:
        """Return (count, q) draws of what a simulation of each test point would return."""
        latents = self._unpacked(vector)
        return jax.vmap(lambda x: self._results_at(count, x, latents, data, seed), out_axes=1)(
            tests
        )

    def left_out(
        self, draws: int, vector: Array, data: Arguments, seed: Array
    ) -> tuple[Array, Array]:
        """Given the other rows, each output's log density (n,) and (draws, n) draws of it."""
        key, latents = jax.random.key(seed), self._unpacked(vector)
        site, link = self._at(latents, data, None, key)[self.observed], self._link(latents, data)
        densities, drawn = conditionals(site["fn"], site["value"], slice(None), key, draws)
        kept = row_mask(Core.of(site["fn"]).mask, len(densities))
        return densities + jnp.where(kept, link.log_slopes(), 0), link.undo(drawn, slice(None))

    def _over(self, function: Callable[..., Any], fixed: tuple, vectors: Array, *given: Any) -> Any:
        *arguments, seed = given
        seeds = seed + jnp.arange(len(vectors))
        return jax.lax.map(
            lambda each: function(self, *fixed, each[0], *arguments, each[1]), (vectors, seeds)
        )

    def _results_at(
        self, count: int, point: Array, latents: Latents, data: Arguments, seed: Array
    ) -> Array:
        """Give the model the point as one more row, and draw that row from the observed site."""
        keys, last = jax.random.split(jax.random.key(seed), count + 2), slice(-1, None)
        centre = self._moments_at(point, latents, data, seed)[0]
        blank = centre.clip(data.outputs.min(), data.outputs.max())  # any output that is valid
        longer = Arguments(jnp.vstack([data.inputs, point]), jnp.append(data.outputs, blank))
        trace = self._at(latents, longer, None, keys[0])
        site, grown = trace[self.observed], {n: unconstrained(trace[n]) for n in self.shapes}
        drawn = conditionals(site["fn"], site["value"], last, keys[1], count)[1]
        drawn = self._link(grown, longer).undo(drawn, last)[:, 0]
        if not self.independent_rows:
            return drawn
        # Only the noise is taken from that row, since a model may scale its inputs by the rows.
        noise = drawn - self._moments_at(point, grown, longer, seed)[0]
        function = jax.vmap(lambda key: self._at(latents, data, point[None], key)["f"]["value"])
        return function(keys[2:]).ravel() + noise

    def _moments_at(self, point: Array, latents: Latents, data: Arguments, seed: Array) -> Array:
        def given(key: Array) -> Array:
            site = self._at(latents, data, point[None], key)["f"]
            found = known_moments(site) or (site["value"], 0.0)
            return jnp.array([jnp.reshape(part, ()) for part in found])

        keys = jax.random.split(jax.random.key(seed), _INNER_DRAWS if self._is_drawn else 1)
        means, variances = jax.vmap(given, out_axes=1)(keys)
        return jnp.array([means.mean(), variances.mean() + means.var()])

    def _link(self, latents: Latents, data: Arguments) -> Link:
        def observed(outputs: Array) -> Array:
            trace = self._at(latents, data._replace(outputs=outputs), None, jax.random.key(0))
            return trace[self.observed]["value"].ravel().astype(float)

        return Link(None if self._sees_outputs else observed, data.outputs)

    def _model(self, *arguments: Any) -> None:
        with _Priors(self.surrogate.priors or {}):
            self.surrogate.model(*arguments)

    def _proper(self, *arguments: Any) -> None:
        """Run the model, with a density for the entries that `obs_mask` imputes and never uses."""
        with handlers.trace() as trace:
            self._model(*arguments)
        for name in self.shapes:
            if name.endswith("_unobserved"):
                is_used = Core.of(trace[name]["fn"]).mask
                unused = jnp.where(is_used, 0, unconstrained(trace[name]))
                numpyro.factor(f"{name}_unused", -(unused**2).sum() / 2)

    def _at(self, latents: Latents, data: Arguments, tests: Array, key: Array) -> Trace:
        """Trace the model at these latents. A site that has grown draws its new entries."""

        def value(site: Site) -> Array | None:
            if site["type"] != "sample" or site["name"] not in latents:
                return None
            free, transform = latents[site["name"]], biject_to(site["fn"].support)
            shape = (*site["kwargs"]["sample_shape"], *site["fn"].shape())
            if free.shape != tuple(transform.inverse_shape(shape)):
                drawn = transform.inv(init_to_sample(site))
                free = jax.lax.dynamic_update_slice(drawn, free, [0] * free.ndim)
            return transform(free)

        return self._trace(data, tests, key, value)

    def _trace(
        self, data: Arguments, tests: Array, key: Array, values: Any = init_to_sample
    ) -> Trace:
        model = handlers.substitute(handlers.seed(self._model, key), substitute_fn=values)
        with handlers.block():
            return handlers.trace(model).get_trace(*data, tests)

    def _unpacked(self, vector: Array) -> Latents:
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
        if fault := (
            fault_in_fitting(fitting, rows, self.surrogate.priors)
            or fault_in_predicting(several, rows + 1)
            or fault_in_predicting(alone, 1)
        ):
            raise ValueError(f"The surrogate {name} {fault}")
        latents = {key: site for key, site in fitting.items() if is_latent(site)}
        self.shapes = {key: unconstrained(site).shape for key, site in latents.items()}
        if (size := sum(map(math.prod, self.shapes.values()))) > MOST_UNKNOWNS:
            raise ValueError(
                f"The surrogate {name} has {size:,} unknown numbers, and the limit is "
                f"{MOST_UNKNOWNS:,}. Integrate some out, or use a smaller model."
            )
        self.observed = observing(fitting, rows)[0]
        self.independent_rows = Core.of(fitting[self.observed]["fn"]).is_independent
        self.has_proper_prior = not any(map(is_improper, latents.values()))
        self._sees_outputs = fitting[self.observed]["value"] is data.outputs
        drawn = {key for key, site in alone.items() if is_latent(site)} - set(latents)
        self._is_drawn = bool(drawn - {"f"} if known_moments(alone["f"]) else drawn)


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
        if is_latent(msg) and msg["name"] in self._priors:
            old, new = msg["fn"], self._priors[msg["name"]]
            batch = old.shape()[: len(old.shape()) - new.event_dim]
            msg["fn"] = new.expand(batch).to_event(old.event_dim - new.event_dim)


def _values(trace: Trace) -> dict[str, Array]:
    kept = [site for site in trace.values() if site["type"] == "deterministic" or is_latent(site)]
    return {site["name"]: site["value"] for site in kept}
