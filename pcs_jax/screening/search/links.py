"""Links of a known strength, simulated from the study's own responses."""

from typing import NamedTuple

import numpy as np


class Links(NamedTuple):
    directions: np.ndarray  # (count, m), of imagined variables
    responses: np.ndarray  # (count, m): what each is linked to, with the link's sign


def simulate_links(
    responses: np.ndarray, strength: float, count: int, rng: np.random.Generator
) -> Links:
    """Unit vectors whose product with a random row of `responses` is exactly `strength`."""
    signs = rng.choice([-1, 1], (count, 1))
    targets = signs * responses[rng.integers(len(responses), size=count)].astype(np.float64)
    noise = rng.standard_normal(targets.shape)
    noise -= (noise * targets).sum(1, keepdims=True) * targets
    noise /= np.linalg.norm(noise, axis=1, keepdims=True)
    directions = strength * targets + np.sqrt(1 - strength**2) * noise
    return Links(directions.astype(np.float32), targets.astype(np.float32))
