"""Parameters of which the quick run takes only some."""

import pytest


def some_slow(cases, quick):
    """The first `quick` cases as they are, and the rest marked slow."""
    cases = list(cases)
    later = [case if isinstance(case, tuple) else (case,) for case in cases[quick:]]
    return cases[:quick] + [pytest.param(*case, marks=pytest.mark.slow) for case in later]
