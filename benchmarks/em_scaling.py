"""How EM's time grows with the number of variables: python -m benchmarks.em_scaling

It times a fixed number of steps, after compilation, on planted data of 100 rows and 2 outputs
with 3 latents. Each time is the least of several, in CPU seconds on one core.
"""

import time

from benchmarks.records import use_one_core

VARIABLES = (200, 500, 1000, 2000)
ROWS, OUTPUTS, LATENTS = 100, 2, 3
STEPS, REPEATS = 200, 5


def milliseconds_per_step(variables: int, m_step: str) -> float:
    import jax
    import numpy as np

    from pplsbo_ppl.subspace.em import cold_start, run_em
    from pplsbo_ppl.subspace.rows import Scaling, WeightedRows

    rng = np.random.default_rng(0)
    signal = rng.normal(size=(ROWS, LATENTS)) @ rng.normal(size=(LATENTS, variables + OUTPUTS))
    table = rng.normal(signal)
    rows = WeightedRows.padded(*np.hsplit(Scaling.of(table).apply(table), [variables]))
    times = []
    with jax.enable_x64(True):
        arguments = jax.device_put((rows, cold_start(rows, LATENTS)))
        for _ in range(1 + REPEATS):
            began = time.process_time()
            steps = int(run_em(*arguments, STEPS, 0.0, m_step).steps)
            times.append((time.process_time() - began) / steps)
    return 1000 * min(times[1:])


def main() -> None:
    use_one_core()
    import numpy as np

    print("| M-step |", " | ".join(map(str, VARIABLES)), "| Exponent |")
    print("|---" * (len(VARIABLES) + 2) + "|")
    for m_step in ("monotone", "paper"):
        times = [milliseconds_per_step(variables, m_step) for variables in VARIABLES]
        exponent = np.polyfit(np.log(VARIABLES), np.log(times), 1)[0]
        print(f"| {m_step} |", " | ".join(f"{ms:.2f}" for ms in times), f"| {exponent:.2f} |")


if __name__ == "__main__":
    main()
