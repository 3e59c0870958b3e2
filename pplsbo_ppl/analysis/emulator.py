"""A study's surrogate as a JAX function of the params, for use inside a user's own model.

q: designs    d: columns of the cube    m: outputs
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from pplsbo_ppl.analysis.predict import fit_simulations
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import suggest
from pplsbo_ppl.numerics.arrays import Array
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.shapes import SCALAR, Shape, entry_names, is_list
from pplsbo_ppl.problem.variables import Categorical
from pplsbo_ppl.quantities.interpolated import Interpolated
from pplsbo_ppl.surrogate.quantiles import NODES, WEIGHTS
from pplsbo_ppl.surrogate.warped.posterior import GaussianProcess
from pplsbo_ppl.surrogate.warped.solved import SolvedProcess
from pplsbo_ppl.surrogate.widening import Widened

Function = Callable[[Array], Array]


class Emulated(NamedTuple):
    """By output, as the problem names it: a number, an array for a list, or a dict."""

    mean: dict[str, Any]
    sd: dict[str, Any]


class Emulator:
    """Called with a dict of params, it returns what `predict` expects of a simulation of them.

    Numbers may be traced, and may have leading axes. A choice, a level and a case are plain Python
    values. Without a level, it takes the last. Without a case, each output is a dict by case.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._problem, data = snapshot.problem, snapshot.data
        fitted = [level for level in range(data.target) if len(data.at(level).results) >= 2]
        self._levels = {
            level: jax.jit(in_double_precision(_moments_of(*fit_simulations(snapshot, level))))
            for level in [*fitted, data.target]
        }

    def __call__(self, params: Mapping[str, Any]) -> Emulated:
        problem, flat = self._problem, self._flat(params)
        if not problem.cases:
            return self._emulated(flat, problem)
        if problem.cases.is_named(flat):
            flat = problem.cases.completed(flat)
            if objection := problem.cases.objection(flat):
                raise ValueError(f"The emulator knows only the study's cases: {objection}.")
            return self._emulated(flat, problem.in_case(problem.cases.of(flat)))
        found = Emulated({}, {})
        for case, name in enumerate(problem.cases.names):
            own = self._emulated(problem.cases.at(flat, case), problem.in_case(case))
            for whole, part in zip(found, own, strict=True):
                for output, value in part.items():
                    whole.setdefault(output, {})[name] = value
        return found

    def _flat(self, params: Mapping[str, Any]) -> dict[str, Any]:
        if not isinstance(params, Mapping):
            raise TypeError(f"The emulator takes a dict of params, not {params!r:.80}.")
        declared, flat = self._problem.declared, {}
        for name, value in params.items():
            if name in declared.entries:
                flat[name] = value
                continue
            if name not in declared.vectors:
                raise ValueError(f"There is no variable {name!r}. {suggest(name, declared.given)}")
            entries = declared.vectors[name]
            if np.ndim(value) and not isinstance(value, list | tuple):
                value = list(value.T if np.ndim(value) == 1 else jnp.moveaxis(value, -1, 0))
            if not isinstance(value, list | tuple) or len(value) != len(entries):
                raise ValueError(
                    f"Variable {name!r} needs {len(entries)} values, on its last axis."
                )
            flat.update(zip(entries, value, strict=True))
        return flat

    def _emulated(self, flat: Mapping[str, Any], own: Formulation) -> Emulated:
        """Emulate one simulation, whose case has the problem `own`."""
        problem, levels = self._problem, self._problem.levels
        level = levels.last
        if levels and levels.name in flat:
            fidelity: Any = problem.variables[levels.name]
            level = levels.values.index(fidelity.known(flat[levels.name]))
        values = jnp.stack(jnp.broadcast_arrays(*self._columns(flat)), axis=-1)
        if level not in self._levels:
            raise ValueError(f"The level {levels.values[level]!r} has too few results to emulate.")
        function = self._levels[level]
        for _ in values.shape[:-1]:
            function = jax.vmap(function)
        places = {name: place for place, name in enumerate(problem.outputs) if name in own.outputs}
        mean, sd = (
            {name: _entries(each, name, shape, places) for name, shape in own.needed.items()}
            for each in jnp.moveaxis(function(values), -2, 0)
        )
        return Emulated(mean, sd)

    def _columns(self, flat: Mapping[str, Any]) -> list[Array]:
        """Return a value for each column of the cube, in the user's units."""
        region, columns = self._problem.region, []
        for name, fixed in region.fixed.items():
            is_free = name == self._problem.levels.name or name in self._problem.cases.params[0]
            value = flat.get(name, fixed)
            if not is_free and (isinstance(value, jax.core.Tracer) or np.any(value != fixed)):
                raise ValueError(f"{name!r} was {fixed!r} in every simulation. Leave it out.")
        for name in region.columns:
            if name not in flat:
                raise ValueError(f"The params have no value for the variable {name!r}.")
            variable = region.variables[name]
            if not isinstance(variable, Categorical):
                columns.append(jnp.asarray(flat[name], float))
            elif isinstance(flat[name], jax.core.Tracer):
                raise TypeError(f"{name!r} is a choice, so give it as a plain value, not traced.")
            elif variable.contains(choice := variable.coerce(flat[name])):
                columns += list(variable.encode([choice])[0])
            else:
                raise ValueError(f"{name} = {choice!r:.80}, but it is {variable}.")
        return columns


def _entries(values: Array, name: str, shape: Shape, places: Mapping[str, int]) -> Any:
    """Pick one output from (…, m) values. An entry that the study does not model is NaN."""
    columns = np.array([places.get(entry, -1) for entry in entry_names(name, shape)])
    entries = jnp.where(columns >= 0, values[..., columns], jnp.nan)
    if shape == SCALAR:
        return entries[..., 0]
    if is_list(shape):
        return entries
    return {key.removeprefix("."): entries[..., place] for place, key in enumerate(shape)}


def _moments_of(posterior: Widened | Interpolated, results: Observations) -> Function:
    """Return the function from a design's (d,) values to the outputs' (2, m) means and sds."""
    relaxation = results.relaxation
    is_free = relaxation._span != 0
    start, span, is_log = (
        a[is_free] for a in (relaxation._start, relaxation._span, relaxation._log)
    )
    is_constant = np.ptp(results.outputs, axis=0) == 0
    constants = np.array([results.outputs[0], np.zeros(len(is_constant))])
    if isinstance(posterior, Interpolated):
        in_cube = _interpolated(posterior)
    else:
        in_cube = _modelled(posterior)

    def moments(values: Array) -> Array:
        scaled = jnp.where(is_log, jnp.log(jnp.where(is_log, values, 1.0)), values)
        return jnp.where(is_constant, constants, in_cube((scaled - start) / span))

    return moments


def _modelled(posterior: Widened) -> Function:
    processes = [part for part in posterior.parts if isinstance(part, GaussianProcess)]
    if posterior.users_outputs:
        raise ValueError(
            "emulator() serves the default surrogate only, and this study has a surrogate of your "
            "own. That is a NumPyro model already, so call it within yours. Or open the study "
            "without surrogate=, to emulate it with the default one."
        )
    parts = [
        (SolvedProcess.of(process), posterior.widening[list(columns)])
        for process, columns in zip(processes, posterior.columns, strict=True)
    ]
    order = np.argsort(np.concat(posterior.columns))

    def moments(design: Array) -> Array:
        found = []
        for solved, widening in jax.tree.map(jnp.asarray, parts):
            mean, variance = solved.moments(design[None])
            median = solved.warp.undo(mean[0])
            offsets = solved.warp.undo(mean + NODES[:, None] * widening * variance**0.5) - median
            shift, width = WEIGHTS @ offsets, solved.warp.span.width
            sd = width * jnp.sqrt(WEIGHTS @ ((offsets - shift) / width) ** 2 + 1e-300)
            found.append(jnp.array([median + shift, sd]))
        return jnp.concat(found, axis=1)[:, order]

    return moments


def _interpolated(posterior: Interpolated) -> Function:
    """Follow `Interpolated.moments`, where only some outputs have a model."""
    modelled, weights = _modelled(posterior.modelled), posterior.weights.toarray()
    own_centre, own_spread = np.array(posterior.modelled_scales).T
    centre, spread = np.array(posterior.warps).T

    def moments(design: Array) -> Array:
        mean, sd = modelled(design)
        variance = (sd / own_spread @ np.abs(weights)) ** 2 + posterior.residual_variances
        mean = (mean - own_centre) / own_spread @ weights
        return jnp.array([centre + spread * mean, spread * jnp.sqrt(variance + 1e-300)])

    return moments


def in_double_precision(function: Function) -> Function:
    """Compute in float64 within a program of any precision, and return the argument's precision.

    A Gaussian process sums large terms that cancel, so float32 would leave nothing of its spread.
    JAX would apply `grad` and `vmap` in the caller's precision, so each has a rule that enters
    float64 afresh.
    """
    differentiable = jax.custom_jvp(_batchable(function))

    @differentiable.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        jacobian = in_double_precision(jax.jacfwd(function))(*primals)
        return differentiable(*primals), (jacobian * tangents[0]).sum(axis=-1)

    return differentiable


def _batchable(function: Function) -> Function:
    @custom_vmap
    def in_float64(values: Array) -> Array:
        with jax.enable_x64(True):
            return function(values.astype(jnp.float64)).astype(values.dtype)

    @in_float64.def_vmap
    def _(size: int, is_batched: list[bool], values: Array) -> tuple[Array, bool]:
        return _batchable(jax.vmap(function))(values), True

    return in_float64
