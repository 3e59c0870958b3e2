"""A Bayesian fit to a study's complete trials, for ArviZ."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pplsbo_ppl.analysis.inference_data.ppls import ppls_to_arviz
from pplsbo_ppl.analysis.inference_data.surrogate import inferred, surrogates_to_arviz
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import Unavailable, counted, suggest
from pplsbo_ppl.observations import Observations
from pplsbo_ppl.problem.shapes import wholes
from pplsbo_ppl.subspace.dimension import choose_latent_dim, read_latent_dim
from pplsbo_ppl.subspace.fit import fit_subspace
from pplsbo_ppl.subspace.rows import Scaling
from pplsbo_ppl.subspace.settings import NUTS, read_inference
from pplsbo_ppl.surrogate.custom.posterior import CustomModel
from pplsbo_ppl.surrogate.export import numpyro_models
from pplsbo_ppl.surrogate.rbf.model import gp_model
from pplsbo_ppl.surrogate.settings import Surrogate, read_engine


def study_to_arviz(
    snapshot: Snapshot,
    model: str = "ppls",
    inference: Any = None,
    latent_dim: Any = None,
    outputs: str | Sequence[str] | None = None,
) -> Any:
    """Fit the model. Rows are labelled by trial id, and designs are in the study's unit cube."""
    models = {"ppls": _subspace, "surrogate": _surrogate, "gp": _plain_gp}
    if not isinstance(model, str) or model not in models:
        raise ValueError(f"Unknown model {model!r:.80}. {suggest(model, [*models, 'calibration'])}")
    if model == "surrogate":
        snapshot = replace(snapshot, data=snapshot.data.thinned())
    observed = snapshot.data.results
    if len(observed) < 2:
        raise Unavailable(
            f"The study has {counted(len(observed), 'complete trial')}, and a fit needs at "
            "least 2. Run it further, or add results."
        )
    if not observed.region.dim:
        raise Unavailable("Every variable of the study is fixed, so there is nothing to fit.")
    if latent_dim is not None and model != "ppls":
        raise ValueError(f'Leave out latent_dim for the model "{model}". Only "ppls" takes it.')
    if model != "surrogate":  # the others explain the quantities, and not the simulator's outputs
        values, names = observed.unsigned_values, observed.quantity_names
        observed = Observations.of_table(
            observed.ids, observed.designs, values, observed.header, names
        )
    if outputs is not None:
        observed = observed.with_outputs(_chosen(outputs, observed.goals.outputs))
    exported, warning = models[model](snapshot, observed, inference, latent_dim)
    if warning:
        warnings.warn(warning, stacklevel=3)
    return exported


def _subspace(
    snapshot: Snapshot, observed: Observations, inference: Any, latent_dim: Any
) -> tuple[Any, str]:
    S, Y, seed = observed.designs, observed.outputs, snapshot.seed
    inference = read_inference("svi" if inference is None else inference)
    latent_dim = snapshot.options["latent_dim"] if latent_dim is None else latent_dim
    latent_dim = read_latent_dim(latent_dim, S.shape[1])
    if isinstance(latent_dim, str):
        latent_dim = choose_latent_dim(S, Y, key=seed, scaled=True).choices[latent_dim]
    fit = fit_subspace(S, Y, latent_dim, inference, key=seed, scaled=True)
    return ppls_to_arviz(fit, observed, seed), fit.warning


def _surrogate(
    snapshot: Snapshot, observed: Observations, inference: Any, _: None
) -> tuple[Any, str]:
    """Infer each output's own model. The default one starts at the mode that the study found."""
    observed, rng = _varying(observed), np.random.default_rng(snapshot.seed)
    fitted, results = snapshot.fit(snapshot.data), snapshot.data.results
    columns = [results.goals.columns[name] for name in observed.goals.outputs]
    models = numpyro_models(fitted, results, columns)
    engines = [model.model.surrogate.inference for model, start in models if start is None]
    engine = read_engine(next(iter(engines), "map") if inference is None else inference)
    parts = [inferred(model, engine, rng, start) for model, start in models]
    subspace = fitted.subspace if len(engines) < len(models) and len(fitted.sources) == 1 else None
    return surrogates_to_arviz(parts, observed, subspace)


def _plain_gp(
    snapshot: Snapshot, observed: Observations, inference: Any, _: None
) -> tuple[Any, str]:
    """Sample a plain GP of each output. Its hyperparameters are for standardised columns."""
    inference = read_inference("nuts" if inference is None else inference)
    if not isinstance(inference, NUTS):
        raise ValueError(f'The model "gp" is sampled by "nuts" only, not by "{inference.name}".')
    observed, rng = _varying(observed), np.random.default_rng(snapshot.seed)
    inputs = Scaling.of(observed.designs).apply(observed.designs)
    model = CustomModel(Surrogate(gp_model))
    parts = [inferred(model.fit(inputs, y), inference, rng) for y in observed.outputs.T]
    return surrogates_to_arviz(parts, observed)


def _chosen(outputs: Any, known: tuple[str, ...]) -> list[int]:
    """Return the places of `outputs`. The name of a vector stands for all its entries."""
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


def _varying(observed: Observations) -> Observations:
    varies = np.flatnonzero(Scaling.of(observed.outputs).apply(observed.outputs).any(axis=0))
    if not varies.size:
        raise Unavailable("No output changes from one trial to another, so there is no GP to fit.")
    return observed.with_outputs(varies.tolist())
