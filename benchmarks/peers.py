"""Every way of picking k variables, each told the true k and given standardised data."""

import warnings
from collections.abc import Callable

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import MultiTaskElasticNet, lars_path

import pcs_jax as pcs

Picker = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


def standardised(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(0)) / np.where(np.ptp(x, axis=0) > 0, x.std(0), np.inf)


def marginal(x: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
    products = standardised(x).T @ standardised(y.reshape(len(y), -1))
    return np.argsort(-np.linalg.norm(products, axis=1))[:k]


def lasso(x: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
    """The k largest coefficients where the path first holds 2k variables, or at its end.

    That errs less than stopping at k. Places left over go by correlation with the residual.
    """
    z, y = standardised(x.astype(np.float64)), (y - y.mean(0)).reshape(len(y), -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        if y.shape[1] == 1:
            steps = min(2 * k, len(y) - 2)
            coef = lars_path(z, y[:, 0], method="lasso", max_iter=steps)[2][:, -1:]
        else:
            coef = _path_until(z, y, 2 * k, l1_ratio=1)
    return _largest(z, y, coef, k)


def elastic_net(x: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
    """Likewise, with equal parts of the two penalties."""
    z, y = standardised(x.astype(np.float64)), standardised(y.reshape(len(y), -1))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return _largest(z, y, _path_until(z, y, 2 * k, l1_ratio=0.5), k)


def _path_until(z: np.ndarray, y: np.ndarray, size: int, l1_ratio: float) -> np.ndarray:
    model = MultiTaskElasticNet(l1_ratio=l1_ratio, fit_intercept=False, warm_start=True, tol=1e-3)
    largest, z = np.linalg.norm(z.T @ y, axis=1).max() / len(y) / l1_ratio, np.asfortranarray(z)
    for alpha in largest * np.geomspace(0.8, 0.01, 15):
        coef = model.set_params(alpha=alpha).fit(z, y).coef_.T
        if coef.any(1).sum() >= size:
            break
    return coef


def _largest(z: np.ndarray, y: np.ndarray, coef: np.ndarray, k: int) -> np.ndarray:
    sizes, pull = (np.linalg.norm(a, axis=1) for a in (coef, z.T @ (y - z @ coef)))
    return np.lexsort([-pull, -sizes])[:k]


def mrmr(x: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
    """The usual quotient form: the F statistic over the mean |correlation| with earlier picks."""
    z, v = standardised(x), standardised(y.reshape(len(y), -1))
    explained = ((z.T @ v / len(z)) ** 2).mean(1)
    relevance, redundancy = explained / (1 - explained + 1e-12), np.zeros(z.shape[1])
    picks = [relevance.argmax()]
    while len(picks) < k:
        redundancy += np.abs(z.T @ z[:, picks[-1]] / len(z)).clip(1e-3)
        merit = relevance / redundancy
        merit[picks] = -1
        picks.append(merit.argmax())
    return np.array(picks)


def abess(x: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
    from abess import LinearRegression, MultiTaskRegression

    y = y * (100 / y.std())  # its stopping rule is absolute, and ends too early on a small response
    single, size = y.size == len(y), min(k, len(y) - 2)
    model = (LinearRegression if single else MultiTaskRegression)(support_size=[size], thread=0)
    if (constant := x[0] == x[-1]).any():  # it refuses a column that does not vary
        constant[constant] = np.ptp(x[:, constant], axis=0) == 0
    if constant.any():
        return np.flatnonzero(~constant)[abess(x[:, ~constant], y, k)]
    coef = model.fit(x, y.ravel() if single else y).coef_
    return np.argsort(-np.linalg.norm(coef.reshape(x.shape[1], -1), axis=1))[:k]


def screened(rank_by: str) -> Picker:
    return lambda x, y, k: pcs.screen(x, y, top_k=k, rank_by=rank_by).selected


PICKERS: dict[str, Picker] = {
    "paper": screened("weighted"),
    "one pass": screened("rho"),
    "refined": screened("refined"),
    "predictive": screened("predictive"),
    "marginal": marginal,
    "lasso": lasso,
    "elastic net": elastic_net,
    "mRMR": mrmr,
    "abess": abess,
}
NESTED = ("paper", "one pass", "refined", "predictive", "marginal", "mRMR")  # k only cuts them off


def wrong_picks(picked: np.ndarray, truth: np.ndarray) -> int:
    return len(np.setdiff1d(truth, picked))
