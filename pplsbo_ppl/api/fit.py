"""Probabilistic partial least squares on any table of designs and outputs."""

import html
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pplsbo_ppl.analysis.inference_data.ppls import (
    latent_names,
    log_jacobian,
    ppls_to_arviz,
)
from pplsbo_ppl.api.columns import (
    as_frame,
    check_same_order,
    has_labels,
    labelled_rows,
    read_columns,
    shared_rows,
)
from pplsbo_ppl.api.options import refuse_unknown
from pplsbo_ppl.api.proposer import MODELS
from pplsbo_ppl.errors import counted
from pplsbo_ppl.observations import Header, Observations
from pplsbo_ppl.problem.checks import true_or_false, whole_number
from pplsbo_ppl.report.wording import listed, plain
from pplsbo_ppl.subspace.dimension import DimensionScores, choose_latent_dim, read_latent_dim
from pplsbo_ppl.subspace.fit import Subspace, fit_subspace
from pplsbo_ppl.subspace.settings import EM, NUTS, SVI, Inference, read_inference

_SHOWN = 15  # rows of each table in a notebook
_WIDEST = 1e50  # the range of a column whose fourth power is still a float, with room to spare


def fit_ppls(
    S: Any,
    Y: Any,
    latent_dim: int | str = "auto",
    *,
    inference: str | EM | SVI | NUTS = "em",
    seed: int = 0,
    standardize: bool = True,
    scaled: bool = False,
    m_step: str | None = None,
    **unknown: Any,
) -> "PPLSFit":
    """Find latents z that explain designs and outputs together: s ≈ W z and y ≈ Q z.

    Warns if the fit may not have converged.

    Args:
        S: (rows, variables) designs, as an array or a DataFrame.
        Y: (rows, outputs) or (rows,) outputs, in the same order.
        latent_dim: the length of z, or how to choose it: "auto" by the cross-validated prediction
            of Y from S, "likelihood" by the held-out density of both, or "bic".
        inference: "em" for a point estimate, or "svi" or "nuts" for a posterior.
        seed: one seed gives one fit.
        standardize: divide each column by its standard deviation. Columns are always centred.
        scaled: give each latent a strength in S and in Y, where the paper's model has 1.
        m_step: EM's "monotone" step, which is the default, or the "paper" one.
    """
    refuse_unknown(unknown, fit_ppls)
    designs, outputs = read_columns(S, "S"), read_columns(Y, "Y")
    rows = shared_rows(designs, outputs)
    if has_labels(S) and has_labels(Y):
        check_same_order(designs, outputs)
    header = Header(labels=designs.names, owners=designs.names)
    observed = Observations.of_table(rows, designs.values, outputs.values, header, outputs.names)
    latent_dim = read_latent_dim(latent_dim, len(designs.names))
    settings = _with_m_step(read_inference(inference), m_step)
    options: dict[str, Any] = {
        "key": whole_number(seed, "seed", least=0),
        "standardize": true_or_false(standardize, "standardize"),
        "scaled": true_or_false(scaled, "scaled"),
    }
    if not standardize:
        _check_ranges(observed)

    scores = None
    if isinstance(latent_dim, str):
        scores = choose_latent_dim(designs.values, outputs.values, **options)
        latent_dim = scores.choices[latent_dim]
    with MODELS:
        subspace = fit_subspace(designs.values, outputs.values, latent_dim, settings, **options)
    if subspace.warning:
        warnings.warn(subspace.warning, stacklevel=2)
    return PPLSFit(subspace, observed, options, scores)


class PPLSFit:
    """What `fit_ppls` returns. The parameters are for centred and, by default, standardised
    columns. After SVI or NUTS they are posterior means, with W and Q made orthonormal again.

    Attributes:
        W, Q: (variables, latents) and (outputs, latents), both orthonormal.
        noise_s, noise_y: (variables,) and (outputs,) variances.
        scale_s, scale_y: (latents,) multipliers of the columns of W and Q; ones unless `scaled`.
        latent_mean, latent_cov: (rows, latents) and (latents, latents), of z given s and y.
        latent_dim: the number of latents.
        variables, outputs: the names of the columns.
        log_likelihood: of all the rows, in their own units, with z integrated out.
        converged: False if the fit gave a warning.
        elbo: SVI's bound at each step; None for the other engines.
    """

    def __init__(
        self,
        subspace: Subspace,
        observed: Observations,
        options: dict[str, Any],
        scores: DimensionScores | None,
    ) -> None:
        self._subspace, self._observed = subspace, observed
        self._options, self._scores = options, scores
        copies = map(np.array, subspace.parameters)
        self.W, self.Q, self.noise_s, self.noise_y, self.scale_s, self.scale_y = copies
        self.latent_mean, self.latent_cov = subspace.latent_mean, subspace.latent_cov
        self.latent_dim: int = self.W.shape[1]
        self.variables, self.outputs = observed.header.labels, observed.goals.outputs
        self.log_likelihood = subspace.log_likelihood + len(observed) * log_jacobian(subspace)
        self.converged = subspace.converged
        self.elbo = subspace.statistics.get("elbo")

    @cached_property
    def latent_dim_scores(self) -> pd.DataFrame:
        """How EM does with each number of latents, by each criterion. Lower is better for BIC."""
        designs, outputs = self._observed.designs, self._observed.outputs
        scores = self._scores or choose_latent_dim(designs, outputs, **self._options)
        jacobian = log_jacobian(self._subspace)
        return pd.DataFrame(
            {
                "prediction_r2": scores.prediction_r2,
                "held_out_log_likelihood": scores.held_out_log_likelihood + jacobian,
                "bic": scores.bic - 2 * len(designs) * jacobian,
            },
            index=pd.Index(scores.latent_dims, name="latent_dim"),
        )

    def transform(self, S: Any) -> np.ndarray:
        """Return (rows, latents) the mean of z given designs alone. Labels are matched by name."""
        rows, S = labelled_rows(S), as_frame(S, "S")
        if rows and not set(S) & set(self.variables):
            S = pd.DataFrame(S.to_numpy())
        if not isinstance(S.columns, pd.RangeIndex):
            S = S.rename(columns=str)
            if missing := [name for name in self.variables if name not in S]:
                raise ValueError(
                    f"S has no column named {listed(missing)}. Add it, or pass S.to_numpy() to "
                    "match the columns by position."
                )
            S = S[list(self.variables)]
        designs = read_columns(S, "S").values
        if designs.shape[1] != len(self.variables):
            raise ValueError(
                f"S has {counted(designs.shape[1], 'column')}, but the fit has "
                f"{counted(len(self.variables), 'variable')}. A single design goes in as [design]."
            )
        return self._subspace.scores(designs)

    def to_arviz(self) -> Any:
        """Return draws and data: an `InferenceData` with ArviZ 0.23, a `DataTree` with ArviZ 1."""
        return ppls_to_arviz(self._subspace, self._observed, self._options["key"])

    def __repr__(self) -> str:
        return f"<PPLSFit: {self._headline()}>"

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(text)}</p>" for text in [self._subspace.warning] if text)
        return (
            f"<div><p><strong>PPLSFit</strong>: {self._headline()}</p>{notes}"
            f"{self._table('W', self.W, self.noise_s, self.variables)}"
            f"{self._table('Q', self.Q, self.noise_y, self.outputs)}</div>"
        )

    def _headline(self) -> str:
        return (
            f"{counted(self.latent_dim, 'scaled latent' if self._subspace.scaled else 'latent')} "
            f"for {counted(len(self.variables), 'variable')} and "
            f"{counted(len(self.outputs), 'output')}, from {len(self.latent_mean)} rows by "
            f"{self._subspace.inference.name.upper()}; log likelihood {self.log_likelihood:.1f}; "
            f"{'converged' if self.converged else 'not converged'}"
        )

    def _table(
        self, title: str, basis: np.ndarray, noise: np.ndarray, names: tuple[str, ...]
    ) -> str:
        """Return the rows of `basis` with the largest loadings, in their own order."""
        shown = np.sort(np.argsort(-np.sum(basis**2, axis=1), kind="stable")[:_SHOWN])
        if len(shown) < len(names):
            title += f", largest {len(shown)} of {len(names)}"
        table = pd.DataFrame(
            basis.round(3) + 0.0,
            index=[plain(name, 60) for name in names],
            columns=pd.Index(latent_names(self.latent_dim), name=title),
        )
        table["noise"] = [f"{variance:.3g}" for variance in noise]
        # Without these classes, notebooks would typeset a name such as "$a$" as mathematics.
        return table.iloc[shown].to_html(border=0, classes="tex2jax_ignore mathjax_ignore")


def _with_m_step(inference: Inference, m_step: str | None) -> Inference:
    if m_step is None:
        return inference
    if isinstance(inference, EM):
        return replace(inference, m_step=m_step)
    if EM(m_step=m_step) != EM():
        raise ValueError(
            f'm_step={m_step!r} is a step of EM, so it cannot go with inference="{inference.name}".'
        )
    return inference


def _check_ranges(observed: Observations) -> None:
    halves = np.ptp(np.hstack([observed.designs, observed.outputs]) / 2, axis=0)
    extreme = (halves > _WIDEST) | ((halves > 0) & (halves < 1 / _WIDEST))
    if extreme.any():
        names = np.array(observed.header.labels + observed.goals.outputs)[extreme]
        raise ValueError(
            f"The range of {listed(names)} is too large or too small to square. Change the "
            "units, or use standardize=True."
        )
