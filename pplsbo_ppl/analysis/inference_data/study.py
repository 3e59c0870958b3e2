"""A Bayesian fit to a study's complete trials, for ArviZ."""

import warnings
from typing import Any

import numpy as np

from pplsbo_ppl.analysis.inference_data.gp import gp_to_arviz
from pplsbo_ppl.analysis.inference_data.ppls import Observed, ppls_to_arviz
from pplsbo_ppl.analysis.sample import sample_of
from pplsbo_ppl.analysis.snapshot import Snapshot
from pplsbo_ppl.errors import Unavailable, counted, suggest
from pplsbo_ppl.subspace.dimension import choose_latent_dim, read_latent_dim
from pplsbo_ppl.subspace.fit import fit_subspace
from pplsbo_ppl.subspace.rows import Scaling
from pplsbo_ppl.subspace.settings import NUTS, read_inference


def study_to_arviz(
    snapshot: Snapshot, model: str = "ppls", inference: Any = None, latent_dim: Any = None
) -> Any:
    """Rows are labelled by trial id, and designs are in the study's unit cube."""
    models = {"ppls": _subspace, "gp": _surrogate}
    if not isinstance(model, str) or model not in models:
        raise ValueError(f"Unknown model {model!r:.80}. {suggest(model, models)}")
    sample = sample_of(snapshot)
    if len(sample.ids) < 2:
        raise Unavailable(
            f"The study has {counted(len(sample.ids), 'complete trial')}, and a fit needs at "
            "least 2. Run it further, or add results."
        )
    if not sample.columns:
        raise Unavailable("Every variable of the study is fixed, so there is nothing to fit.")
    observed = Observed(
        sample.designs, sample.outputs, sample.ids, sample.columns, sample.output_names
    )
    exported, doubt = models[model](snapshot, observed, inference, latent_dim)
    if doubt:
        warnings.warn(doubt, stacklevel=3)
    return exported


def _subspace(
    snapshot: Snapshot, observed: Observed, inference: Any, latent_dim: Any
) -> tuple[Any, str]:
    S, Y, seed = observed.designs, observed.outputs, snapshot.seed
    inference = read_inference("svi" if inference is None else inference)
    if latent_dim is None:
        latent_dim = snapshot.settings.get("latent_dim", "auto")
    latent_dim = read_latent_dim(latent_dim, S.shape[1])
    if isinstance(latent_dim, str):
        latent_dim = choose_latent_dim(S, Y, key=seed, scaled=True).choices[latent_dim]
    fit = fit_subspace(S, Y, latent_dim, inference, key=seed, scaled=True)
    return ppls_to_arviz(fit, observed, seed), fit.doubt


def _surrogate(
    snapshot: Snapshot, observed: Observed, inference: Any, latent_dim: Any
) -> tuple[Any, str]:
    inference = read_inference("nuts" if inference is None else inference)
    if not isinstance(inference, NUTS):
        raise ValueError(f'The model "gp" is sampled by "nuts" only, not by "{inference.name}".')
    if latent_dim is not None:
        raise ValueError('The model "gp" works on the variables themselves. Leave out latent_dim.')
    varies = np.flatnonzero(Scaling.of(observed.outputs).apply(observed.outputs).any(axis=0))
    if not varies.size:
        raise Unavailable("No output changes from one trial to another, so there is no GP to fit.")
    observed = observed._replace(
        outputs=observed.outputs[:, varies],
        output_names=tuple(observed.output_names[column] for column in varies),
    )
    return gp_to_arviz(observed, inference, snapshot.seed)
