"""The default method's constants. Importing this does not load JAX.

They are not public. A benchmark passes `method=Tuning(...)` to try others, and a study that is
stored does not remember them.
"""

from dataclasses import dataclass, field

from pplsbo_ppl.surrogate.warped.tuning import WarpedTuning


@dataclass(frozen=True)
class Tuning:
    model: WarpedTuning = field(default_factory=WarpedTuning)

    # Descents. Back-offs are in standard deviations, and gains in shares of the objective's scale.
    radius: float = 0.4  # the half-width of the first trust region; later ones start at half this
    beta: float = 0.5  # optimism about the objective
    probe_beta: float = 3.0  # the same, in a step that is meant to test the model
    margin: float = 1.0  # that a safe step keeps from the limits
    wide_margin: float = 1.7  # that every step keeps from a noisy limit, and from failures
    safe_share: float = 0.3  # of the gain at stake, that a safe step may give up
    slow: float = 2e-3  # a descent that gains less over many steps has stalled
    settled: float = 2e-5  # one that expects less has converged
    rows_per_variable: float = 3.0  # that show every slope; the local fit takes so many
    local_fit: bool = True
    ball: bool = True  # whether the trust region is a ball as well, while there are fewer rows
    probes: int = 3  # steps with which a resumed descent tests its optimum; 0 resumes none

    # Global steps
    targets: tuple[float, ...] = (1e-3, 1e-1, 1e-2, 3e-1)  # the gains that they aim at, in turn
    tries: int = 4  # before the best of them starts a descent
    interleaved: int = 12  # that may come between the steps of one slow descent
    global_solves: int = 2  # from the four starts of each

    # Cases
    in_question: float = 2.0  # standard deviations, within which a case may change the next step
    unconfirmed_share: float = 3.0  # times a confirmation's cost, that may be spent between two
    spare_share: float = 0.25  # of the cases, kept beyond the last confirmation in case it fails

    # Levels of fidelity. Costs are in simulations at the last level.
    paired_rows: int = 3  # of the initial design, at each level but the cheapest
    cheap_rows: float = 2.0  # and at the cheapest, for each variable,
    cheap_cost: float = 2.0  # but for no more than this cost
    most_cheap: int = 100
    unconfirmed_cost: float = 1.0  # that the cheaper levels may spend before it has a turn,
    unconfirmed_trials: int = 30  # or so many trials
    reserve: float = 2.0  # of the budget, for it alone
