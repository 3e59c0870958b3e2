"""The default method's Gaussian process: warped, over the whole cube and a subspace at once."""

from pplsbo_ppl.surrogate.warped.prediction import Prediction, Surrogate, fit_surrogate

__all__ = ["Prediction", "Surrogate", "fit_surrogate"]
