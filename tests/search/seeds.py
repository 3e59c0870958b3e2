"""Searches whose outcome depends on the seed."""

import functools
import inspect

import pytest


def on_most_seeds(test):
    """Make a slow test that passes if `test(seed, …)` does on two of three seeds."""

    @functools.wraps(test)
    def run(**arguments):
        misses = []
        for seed in range(3):
            try:
                test(seed, **arguments)
            except AssertionError as error:
                misses.append(f"seed {seed}: {error}")
        assert len(misses) <= 1, "\n".join(misses)

    run.__signature__ = inspect.signature(functools.partial(test, 0))
    return pytest.mark.slow(run)
