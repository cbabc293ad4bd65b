"""A random effect of groups or kinship: its variance component, and the basis that follows."""

from dataclasses import dataclass, replace

import numpy as np

from pcs_jax.errors import InputError
from pcs_jax.screening.design.basis import NEGLIGIBLE, Basis, Whitening, span
from pcs_jax.screening.design.missing import find_patterns

LARGEST_COMPONENT = 0.98
_REPLICATE_COMPONENTS = (0.993, 0.998, 0.9995, 0.9999)  # groups may be technical replicates
_FEW_RESPONSES = 5  # so many can each have a pass of their own
_FINE_STEPS, _COARSE_STEPS = 100, 20
_DEVIANCE_DECIMALS = 8  # beyond these, it is rounding
# Of the mean eigenvalue. Rounding, and missing calls in an estimated kinship, take them below 0.
_MOST_NEGATIVE = 0.05
_VALUES_AT_A_TIME = 1 << 22


def component_grid(responses: int, *, groups: bool) -> np.ndarray:
    """The components that are tried. Responses that get the same one are scored in one pass."""
    steps = _FINE_STEPS if responses <= _FEW_RESPONSES else _COARSE_STEPS
    even = np.arange(steps) / steps
    components = [*even[even < LARGEST_COMPONENT], LARGEST_COMPONENT]
    if groups:
        components += _REPLICATE_COMPONENTS
    return np.array(components)


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """With the variance component c the covariance is c K + (1 - c) I: diagonal along the axes."""

    basis: Basis
    eigenvalues: np.ndarray  # of K, with mean 1
    grid: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray, plain: Basis, grid: np.ndarray) -> "RandomEffect":
        eigenvalues, vectors = np.linalg.eigh(plain.matrix @ covariance @ plain.matrix.T)
        if np.abs(eigenvalues).max() <= NEGLIGIBLE * np.abs(covariance).max():
            raise InputError(
                "The groups or the kinship say nothing that the mean and the covariates do not. "
                "Check them; and use a column as groups or as a covariate, but not as both."
            )
        if eigenvalues[0] < -_MOST_NEGATIVE * eigenvalues.mean():
            raise InputError(
                f"The kinship is not positive semi-definite: its eigenvalues run from "
                f"{eigenvalues[0]:.3g} to {eigenvalues[-1]:.3g}. Use a covariance, as from plink2 "
                "--make-rel, and not distances, KING's estimates or a thresholded matrix."
            )
        eigenvalues = eigenvalues.clip(0)
        basis = replace(plain, whitening=Whitening(vectors.T @ plain.axes, np.ones(plain.m)))
        return cls(basis, eigenvalues / eigenvalues.mean(), grid)

    def whitened(self, component: float) -> Basis:
        scale = (component * self.eigenvalues + 1 - component) ** -0.5
        return replace(self.basis, whitening=Whitening(self.basis.axes, scale))

    def components(self, values: np.ndarray) -> np.ndarray:
        """For each of the (n, k) responses, the one with the best restricted likelihood."""
        is_missing = np.isnan(values)
        coordinates = self.basis.of_units @ np.where(is_missing, 0, values)
        patterns, components = find_patterns(is_missing), np.empty(values.shape[1])
        for pattern, missing in enumerate(patterns.is_missing):
            own, dummies = patterns.of_response == pattern, span(self.basis.axes[:, missing])
            pieces = min(len(self.grid), 1 + len(self.grid) * dummies.size // _VALUES_AT_A_TIME)
            deviances = [
                self._deviance(grid, coordinates[:, own], dummies)
                for grid in np.array_split(self.grid, pieces)
            ]
            # Where the likelihood is flat, rounding must not choose: the smallest one wins.
            components[own] = self.grid[np.vstack(deviances).round(_DEVIANCE_DECIMALS).argmin(0)]
        return components

    def _deviance(self, grid: np.ndarray, c: np.ndarray, dummies: np.ndarray) -> np.ndarray:
        """(grid, k): -2 log of the restricted likelihood, with `dummies` as covariates too."""
        precision = 1 / (grid[:, None] * self.eigenvalues + 1 - grid[:, None])
        weighted = dummies.T * precision[:, None, :]
        information, pull = weighted @ dummies, weighted @ c
        squares = precision @ (c * c) - (pull * np.linalg.solve(information, pull)).sum(1)
        determinants = np.linalg.slogdet(information).logabsdet - np.log(precision).sum(1)
        m = len(c) - dummies.shape[1]
        return m * np.log(squares.clip(NEGLIGIBLE**4)) + determinants[:, None]
