"""Weights for samples whose variances in X differ, as `equal_var=False` asks."""

import numpy as np

from pcs_jax.screening.design.basis import NEGLIGIBLE, Basis, unit

_STEPS = 6
_WIDEST = 10  # the factor by which a weight may differ from the usual one


def equalising(basis: Basis, z: np.ndarray) -> Basis:
    """The basis, weighted so that the variables `z`, (n, k), vary alike in every unit.

    Their directions are then spherical, so the null law holds for a response of any variances.
    """
    values, weighted, weights = basis.on_units(z), basis, np.ones(basis.units)
    for _ in range(_STEPS):
        squares = np.square(unit(weighted.residuals(values))).sum(1)
        freedom = 1 - np.square(weighted.known).sum(1)
        is_informative = (freedom > NEGLIGIBLE) & (squares > NEGLIGIBLE**2)
        if not is_informative.any():
            break
        variances = squares[is_informative] / freedom[is_informative]
        weights[is_informative] /= np.sqrt(variances / variances.mean())
        weights = (weights / np.median(weights)).clip(1 / _WIDEST, _WIDEST)
        weighted = basis.with_weights(weights.copy())
    return weighted
