"""Logistic regression by Newton's method, with a penalty of its own for each coefficient."""

import numpy as np

_MOST_STEPS = 100
_CONVERGED = 1e-9  # the fall in the loss that the next step promises
_SHORTEST_STEP = 1e-6
_MOST_TO_FACTORISE = 200  # coefficients
_STEP_TOLERANCE = 1e-2  # an inexact step only costs another


def probabilities(logits: np.ndarray) -> np.ndarray:
    """One column of logits is that of the second class against the first."""
    return np.exp(_log_probabilities(logits))


def _log_probabilities(logits: np.ndarray) -> np.ndarray:
    if logits.shape[1] == 1:
        logits = np.hstack([np.zeros_like(logits), logits])
    logits = logits - logits.max(1, keepdims=True)
    return logits - np.log(np.exp(logits).sum(1, keepdims=True))


def fit_logistic(
    x: np.ndarray, indicators: np.ndarray, penalties: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray:
    """(columns, classes) coefficients, or one column of them for two classes.

    They minimise the negative log likelihood plus half of `penalties` times their squares. `start`
    may give the first few rows.
    """
    width = 1 if indicators.shape[1] == 2 else indicators.shape[1]
    coef = np.zeros((x.shape[1], width))
    if start is not None:
        coef[: len(start)] = start

    def loss_at(coef: np.ndarray) -> tuple[float, np.ndarray]:
        log_p = _log_probabilities(x @ coef)
        return penalties @ (coef * coef).sum(1) / 2 - (indicators * log_p).sum(), log_p

    loss, log_p = loss_at(coef)
    for _ in range(_MOST_STEPS):
        p = np.exp(log_p[:, -width:])
        gradient = x.T @ (p - indicators[:, -width:]) + penalties[:, None] * coef
        solve = _by_factorising if coef.size <= _MOST_TO_FACTORISE else _by_iterating
        step = solve(x, p, penalties, gradient)
        if (step * gradient).sum() < _CONVERGED:
            return coef - step
        length = 1.0
        while (tried := loss_at(coef - length * step))[0] > loss and length > _SHORTEST_STEP:
            length /= 2
        coef, (loss, log_p) = coef - length * step, tried
    return coef


def _by_factorising(
    x: np.ndarray, p: np.ndarray, penalties: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """Newton's step, where the classes have the chances `p`."""
    d, width = gradient.shape
    weighted = (p[:, :, None] * x[:, None, :]).reshape(len(x), -1)
    hessian = np.diag(np.tile(penalties, width)) - weighted.T @ weighted
    for own in (slice(c * d, (c + 1) * d) for c in range(width)):
        hessian[own, own] += weighted[:, own].T @ x
    return np.linalg.solve(hessian, gradient.T.ravel()).reshape(width, d).T


def _by_iterating(
    x: np.ndarray, p: np.ndarray, penalties: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """The same by conjugate gradients, which never form the Hessian."""
    from scipy.sparse.linalg import LinearOperator, cg

    def times_hessian(flat: np.ndarray) -> np.ndarray:
        direction = flat.reshape(gradient.shape)
        change = p * (x @ direction)
        change -= p * change.sum(1, keepdims=True)
        return (x.T @ change + penalties[:, None] * direction).ravel()

    hessian = LinearOperator((gradient.size,) * 2, times_hessian, dtype=float)
    return cg(hessian, gradient.ravel(), rtol=_STEP_TOLERANCE)[0].reshape(gradient.shape)
