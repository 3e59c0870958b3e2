"""The sizes beyond which a run's input is refused. All lie well above real use."""

MAX_WORKERS = 1000
MAX_SEED = 2**63 - 1  # the largest integer that a study file can hold
MAX_TEMPLATE_BYTES = 100_000_000
MAX_OUTPUT_BYTES = 50_000_000
