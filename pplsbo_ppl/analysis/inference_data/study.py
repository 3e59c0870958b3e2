"""A Bayesian fit to a study's complete trials, for ArviZ."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pplsbo_ppl.analysis.fitted import fit_study
from pplsbo_ppl.analysis.inference_data.ppls import Observed, ppls_to_arviz
from pplsbo_ppl.analysis.inference_data.surrogate import inferred, surrogates_to_arviz
from pplsbo_ppl.analysis.sample import sample_of
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import Unavailable, counted, suggest
from pplsbo_ppl.problem.shapes import wholes
from pplsbo_ppl.subspace.crossfit import CrossFit
from pplsbo_ppl.subspace.dimension import choose_latent_dim, read_latent_dim
from pplsbo_ppl.subspace.fit import fit_subspace
from pplsbo_ppl.subspace.rows import Scaling
from pplsbo_ppl.subspace.settings import NUTS, read_inference
from pplsbo_ppl.surrogate.base import Data, Joined
from pplsbo_ppl.surrogate.custom.fit import CustomFit, CustomModel
from pplsbo_ppl.surrogate.rbf.model import gp_model
from pplsbo_ppl.surrogate.settings import Surrogate, read_engine
from pplsbo_ppl.surrogate.warped.accelerator import layout_of
from pplsbo_ppl.surrogate.warped.fit import is_off, switched
from pplsbo_ppl.surrogate.warped.model import HeldSubspace
from pplsbo_ppl.surrogate.warped.posterior import WarpedFit


def study_to_arviz(
    snapshot: Snapshot,
    model: str = "ppls",
    inference: Any = None,
    latent_dim: Any = None,
    outputs: str | Sequence[str] | None = None,
) -> Any:
    """Rows are labelled by trial id, and designs are in the study's unit cube."""
    models = {"ppls": _subspace, "surrogate": _surrogate, "gp": _plain_gp}
    if not isinstance(model, str) or model not in models:
        raise ValueError(f"Unknown model {model!r:.80}. {suggest(model, models)}")
    if model == "surrogate" and snapshot.problem.levels:
        raise ValueError(
            'The model "surrogate" cannot be exported with levels of fidelity, which are fitted '
            'one after another. "gp" and "ppls" fit the last level, and sample() draws from all.'
        )
    if model == "surrogate":
        snapshot = replace(snapshot, history=snapshot.history.thinned())
    sample = sample_of(snapshot)
    if len(sample.ids) < 2:
        raise Unavailable(
            f"The study has {counted(len(sample.ids), 'complete trial')}, and a fit needs at "
            "least 2. Run it further, or add results."
        )
    if not sample.columns:
        raise Unavailable("Every variable of the study is fixed, so there is nothing to fit.")
    if latent_dim is not None and model != "ppls":
        raise ValueError(f'Leave out latent_dim for the model "{model}". Only "ppls" takes it.')
    observed = Observed(
        sample.designs, sample.outputs, sample.ids, sample.columns, sample.output_names
    )
    if model == "surrogate":
        history = snapshot.history
        observed = observed._replace(outputs=history.outputs, output_names=history.goals.outputs)
    if outputs is not None:
        observed = _only(observed, _chosen(outputs, observed.output_names))
    exported, doubt = models[model](snapshot, observed, inference, latent_dim)
    if doubt:
        warnings.warn(doubt, stacklevel=3)
    return exported


def _subspace(
    snapshot: Snapshot, observed: Observed, inference: Any, latent_dim: Any
) -> tuple[Any, str]:
    S, Y, seed = observed.designs, observed.outputs, snapshot.seed
    inference = read_inference("svi" if inference is None else inference)
    latent_dim = snapshot.settings.latent_dim if latent_dim is None else latent_dim
    latent_dim = read_latent_dim(latent_dim, S.shape[1])
    if isinstance(latent_dim, str):
        latent_dim = choose_latent_dim(S, Y, key=seed, scaled=True).choices[latent_dim]
    fit = fit_subspace(S, Y, latent_dim, inference, key=seed, scaled=True)
    return ppls_to_arviz(fit, observed, seed), fit.warning


def _surrogate(snapshot: Snapshot, observed: Observed, inference: Any, _: None) -> tuple[Any, str]:
    """Each output's own model. The default's sets out from the mode that the study found."""
    observed, rng = _varying(observed), np.random.default_rng(snapshot.seed)
    whole, state = fit_study(snapshot.history, snapshot.settings, snapshot.state, snapshot.seed)
    columns = [snapshot.history.goals.outputs.index(name) for name in observed.output_names]
    owners = [whole.owner(j) if isinstance(whole, Joined) else (whole, j) for j in columns]
    engines = [fit.model.surrogate.inference for fit, _ in owners if isinstance(fit, CustomFit)]
    engine = read_engine(next(iter(engines), "map") if inference is None else inference)
    parts, held = [], {}
    for values, (fit, place) in zip(observed.outputs.T, owners, strict=True):
        if isinstance(fit, WarpedFit):
            basis, start, presumed = fit.subspace.basis, fit.logs[place], fit.presumed[place]
            off = is_off(start, layout := layout_of(*basis.shape))
            if (presumed, off) not in held:
                subspace = CrossFit.known(0 * basis) if off else fit.subspace
                default = HeldSubspace(observed.designs, subspace, fit.period, presumed)
                held[presumed, off] = CustomModel(Surrogate(default))
            model, start = held[presumed, off], switched(start, layout, on=True) if off else start
        else:
            assert isinstance(fit, CustomFit)
            model, start = fit.model, None
        parts.append(inferred(_fitted(model, observed.designs, values), engine, rng, start))
    name = getattr(engine, "name", "map")
    return surrogates_to_arviz(parts, observed, name, state.subspace if held else None)


def _plain_gp(snapshot: Snapshot, observed: Observed, inference: Any, _: None) -> tuple[Any, str]:
    """Its hyperparameters are for standardised columns."""
    inference = read_inference("nuts" if inference is None else inference)
    if not isinstance(inference, NUTS):
        raise ValueError(f'The model "gp" is sampled by "nuts" only, not by "{inference.name}".')
    observed, rng = _varying(observed), np.random.default_rng(snapshot.seed)
    inputs = Scaling.of(observed.designs).apply(observed.designs)
    model = CustomModel(Surrogate(gp_model))
    parts = [inferred(_fitted(model, inputs, y), inference, rng) for y in observed.outputs.T]
    return surrogates_to_arviz(parts, observed, inference.name)


def _fitted(model: CustomModel, inputs: np.ndarray, values: np.ndarray) -> CustomFit:
    return model.fit(Data.exact(inputs, values[:, None]))


def _chosen(outputs: Any, known: tuple[str, ...]) -> list[int]:
    """The name of a vector stands for all its entries."""
    names = [outputs] if isinstance(outputs, str) else list(outputs)
    chosen = []
    for name in names:
        entries = [entry for entry in known if name == entry or name in wholes(entry)]
        chosen += entries
        if not entries:
            raise ValueError(f"The model has no output {name!r:.80}. {suggest(name, known)}")
    if not names:
        raise ValueError("outputs is empty. Name some, or leave it out for all of them.")
    return [known.index(name) for name in dict.fromkeys(chosen)]


def _varying(observed: Observed) -> Observed:
    varies = np.flatnonzero(Scaling.of(observed.outputs).apply(observed.outputs).any(axis=0))
    if not varies.size:
        raise Unavailable("No output changes from one trial to another, so there is no GP to fit.")
    return _only(observed, varies.tolist())


def _only(observed: Observed, columns: list[int]) -> Observed:
    names = tuple(observed.output_names[column] for column in columns)
    return observed._replace(outputs=observed.outputs[:, columns], output_names=names)
