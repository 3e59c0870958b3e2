"""The default method's constants, in one place. Importing this does not load JAX.

They are not public. A benchmark passes `method=Tuning(...)` to try others, and a study that is
stored does not remember them.
"""

from dataclasses import dataclass, field

from pplsbo_ppl.surrogate.warped.tuning import WarpedTuning


@dataclass(frozen=True)
class StepSettings:
    objective: float  # a factor on its variance
    constraints: float  # likewise
    tails: float | None = None  # of the subspace penalty, if the step pays it
    ambition: float = 0.0  # the least gain that counts, in standard deviations of the objective
    hope: float | None = None  # the weight of the objective's spread in SQP, if the step runs it
    margin: float = 0.5  # and of each constraint's
    alone: bool = False  # whether SQP's solution is taken as it is, and not as a start


@dataclass(frozen=True)
class FrontTuning:
    """With several objectives, SQP aims at some of the front's gaps at each proposal."""

    reach: float = 0.5  # of the reference point beyond the front, as a share of its extent
    recent: int = 3  # results, among which an objective's least value must have fallen
    slight: float = 1e-3  # by this share of the extent, or it counts as a floor
    reopened: int = 8  # except at one proposal in so many
    inner: int = 3  # gaps, drawn by their volumes
    ends: int = 1
    afar: int = 2  # gaps that are approached from a mutated design
    margin: float = 0.5
    least_radius: float = 0.1  # of SQP's box, whose size is drawn


@dataclass(frozen=True)
class Tuning:
    model: WarpedTuning = field(default_factory=WarpedTuning)

    # Local steps go close to the limits, and free steps gamble on them. A free step may still go
    # far for a much better prospect. The four escapes doubt that the search has converged.
    local: StepSettings = StepSettings(1.0, 0.7, tails=100.0, hope=0.5, alone=True)
    free: StepSettings = StepSettings(1.0, 3.0, tails=1.5, hope=0.5)
    bold: StepSettings = StepSettings(9.0, 3.0, hope=3.0, margin=-1.0, alone=True)
    axis: StepSettings = StepSettings(9.0, 1.0, ambition=0.15)
    rival: StepSettings = StepSettings(1.0, 1.0, hope=0.5)
    escape: StepSettings = StepSettings(9.0, 1.0, ambition=0.15)
    probe: StepSettings = StepSettings(9.0, 1.0, tails=100.0)
    settle: StepSettings = StepSettings(0.02, 0.7, tails=100.0, hope=0.0)

    # The schedule
    escapes: tuple[str, ...] = ("bold", "axis", "rival", "bold", "escape")  # taken in turn
    stalled: int = 8  # results without progress
    slight: float = 3e-3  # progress, as a share of the way from a typical objective to the least
    dull: float = -6.0  # the log acquisition of a local step that had next to nothing to gain
    hopeless: float = -30.0  # that of an escape which is not worth a simulation

    # The trust region, by its half-width
    first_radius: float = 0.4
    radii: tuple[float, float] = (0.01, 0.5)
    patience: int = 3  # local steps that may miss before it is halved

    # The escapes' boxes
    edge: float = 0.1  # kept from the faces, where a GP is least sure and would spend every escape
    basins_apart: float = 0.12  # as a share of the box's weighted diagonal
    crowding: float = 0.3  # what each trial near a rival adds to the logarithm of its rank
    rival_radius: float = 0.2
    bold_radius: float = 0.2

    # The subspace penalty's scale, as a distance in the unit cube
    scales: tuple[float, float] = (0.01, 4.0)
    noisy_scale: float = 0.6
    growth: float = 1.5
    shrinkage: float = 0.6
    first_cut: float = 0.4  # one result takes it no lower than this,
    deepest_cut: float = 0.25  # or than this share
    rows_per_variable: float = 3.0  # from which there is no penalty

    # Failures and noise
    caution: float = 12.0  # the power of the chance of not failing, or of keeping a noisy limit
    wide_margin: float = 1.7  # that SQP keeps from such a limit, in standard deviations
    suspect_noise: float = 0.02  # as a share of the warped objective's spread
    least_noisy_rows: int = 12

    front: FrontTuning = FrontTuning()

    # The maximiser
    candidates: int = 24  # for each restart
    ascent_steps: int = 12
    strayed: float = 1.0  # the subspace penalty from which SQP's solution is only a start
    sqp_steps: int = 15

    # Levels of fidelity. Costs are in simulations at the last level.
    paired_rows: int = 3  # of the initial design, at each level but the cheapest
    cheap_rows: float = 2.0  # and at the cheapest, for each variable,
    cheap_cost: float = 2.0  # but for no more than this cost
    most_cheap: int = 100
    unconfirmed_cost: float = 1.0  # that the cheaper levels may spend before it has a turn,
    unconfirmed_trials: int = 30  # or so many trials
    reserve: float = 2.0  # of the budget, for it alone
    confirming_margins: tuple[float, float] = (1.0, 2.0)  # in standard deviations; then, in reserve
    confirming_radius: float = 0.1
