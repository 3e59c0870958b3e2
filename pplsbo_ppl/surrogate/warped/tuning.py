"""The default surrogate's constants. They are not public. Importing this does not load JAX."""

from typing import NamedTuple

LATENT_DIM = 3  # of the subspace, unless the user chooses


class WarpedTuning(NamedTuple):
    # The subspace
    latent_dim: int = LATENT_DIM  # for latent_dim="auto"
    regrowth: float = 1.15  # it is found again once the rows have grown by this factor,
    subspace_life: int = 100  # or after so many fits, since thinned rows no longer grow

    # The hyperparameters
    warm_steps: int = 4  # of Newton's method, from the last fit
    cold_steps: int = 20  # from the priors' centre
    settled_rows: int = 128  # from which an output is refitted at every other proposal,
    refits: int = 8  # or more rarely, if that would make more than this at one proposal
    afresh_every: int = 3  # of its refits, one also tries for a better mode
    most_fitted_rows: int = 256  # more say little more about the hyperparameters
    longest_period: int = 24  # of the slopes' correlation
    period_voters: int = 4  # outputs that choose the period
    knows_zero: bool = True  # whether a positive variable's power law starts from its own zero
    priors: tuple[tuple[str, float, float], ...] = ()  # see `PriorOptions.changed`
