"""The sizes beyond which input is refused. All lie well above real use."""

MAX_VARIABLES = 5_000
MAX_COLUMNS = 10_000  # of the unit cube, where a categorical variable takes one for each choice
MAX_CHOICES = 10_000  # of one catalogue or categorical variable
MAX_OBJECTIVES = 5
MAX_LEVELS = 8  # of fidelity
MAX_CASES = 200
MAX_PARAMETERS = 100  # of a calibration
LEAST_CHANCE = 1e-6  # of failing, that a limit on a probability may allow
MAX_CONSTRAINTS = 2_000
MAX_OUTPUTS = 10_000
MAX_NUMBERS = 1_000_000  # in one result, with every entry of its vectors
MAX_FAILURE_VALUES = 1_000
MAX_TRIALS = 100_000
MAX_NAME_LENGTH = 200
MAX_EXPRESSION_LENGTH = 20_000
MAX_EXPRESSION_DEPTH = 50
MAX_NODES = 50_000  # of a formula's tree, with those of the formulas that it uses
MAX_INTEGER = 10**15  # integers stay exact as floats


def is_resolvable(probability: float) -> bool:
    """Tell whether a probability is at least `LEAST_CHANCE` from 0 and from 1, rounding aside."""
    return min(probability, 1 - probability) > 0.999 * LEAST_CHANCE


def check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(f"Too many {what}: {count:,}, and the limit is {limit:,}.")
