"""The one place that knows how ArviZ 0.23 and ArviZ 1 differ."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from importlib.metadata import version
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

Group = Mapping[str, np.ndarray]

PRIOR_DRAWS = 500
_IMPORT_RETRIES = 5
_NOT_DRAWN = ("observed_data", "constant_data")
_NOTES = {
    "em": (
        "A point estimate by EM, not MCMC: the parameters are the same in every draw, and only z "
        "varies. R-hat, ESS and loo mean nothing here; fit by SVI or NUTS to compare models."
    ),
    "map": (
        "Independent draws from a normal approximation at the mode, not MCMC. R-hat and ESS mean "
        "nothing here."
    ),
    "svi": (
        "Independent draws from a variational approximation, not MCMC. R-hat and ESS mean "
        "nothing here, and intervals may be too narrow."
    ),
    "nuts": "MCMC draws by the No-U-Turn sampler.",
    "mixed": (
        "MCMC draws by the No-U-Turn sampler for some outputs, and for the others independent "
        "draws from an approximation, whose R-hat and ESS mean nothing."
    ),
}


def assemble(
    groups: Mapping[str, Group],
    dims: Mapping[str, Mapping[str, tuple[str, ...]]],
    coords: Mapping[str, Any],
    inference: str,
    warning: str,
    shared_weights: str | None = None,
    aside: Sequence[str] = (),
) -> Any:
    """Return an `InferenceData` for ArviZ 0.23, or an `xarray.DataTree` for ArviZ 1.

    `dims` names each array's axes after chain and draw, by group. Empty groups are left out. Each
    says which `inference` it came from, and any `warning` about its convergence.

    `shared_weights` names an observed (row, output) array whose rows are left out whole. ArviZ's
    `loo_pit` looks for a log likelihood of that name and shape, while its `loo` wants only one log
    likelihood. As a coordinate, the first finds it and the second does not count it. The log
    likelihoods that are set `aside` become coordinates for the same reason.
    """
    attrs = {
        "inference": inference,
        "note": f"{_NOTES[inference]} {warning}".strip(),
        "inference_library": "pplsbo-ppl",
    }
    datasets = {}
    for title, group in groups.items():
        leading = () if title in _NOT_DRAWN else ("chain", "draw")
        axes = dims.get(title, {})
        dataset = xr.Dataset(
            {name: ((*leading, *axes.get(name, ())), np.array(group[name])) for name in group}
        )
        labels = {dim: coords.get(str(dim), range(size)) for dim, size in dataset.sizes.items()}
        if group:
            datasets[title] = dataset.assign_coords(labels).assign_attrs(attrs)
    if aside:
        datasets["log_likelihood"] = datasets["log_likelihood"].set_coords(aside)
    if shared_weights:
        (joint,) = datasets["log_likelihood"].values()
        spread = joint.expand_dims(output=coords["output"], axis=-1)
        datasets["log_likelihood"] = datasets["log_likelihood"].assign_coords(
            {shared_weights: spread}
        )

    if not version("arviz").startswith("0."):
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **datasets})
    return import_arviz().InferenceData(attrs=attrs, **datasets)


def import_arviz() -> ModuleType:
    """Import ArviZ, even while other processes do.

    At its first import of the day, ArviZ 0.23 announces ArviZ 1 and writes a stamp file through a
    temporary one of a fixed name. Of two processes that do so together, one loses that file and
    raises. The other has then left the stamp, so that a further attempt writes nothing.
    """
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        for _ in range(_IMPORT_RETRIES):
            with suppress(OSError):
                return import_module("arviz")
        return import_module("arviz")
