"""The method written out in float64 NumPy, sharing no code with the package."""

import numpy as np
from scipy import linalg


def u_scores(x, covariates=None):
    x = np.asarray(x, np.float64).reshape(len(x), -1)
    if covariates is None:
        basis = linalg.helmert(len(x))
    else:
        basis = linalg.null_space(np.column_stack([np.ones(len(x)), covariates]).T).T
    x = x - x[0]
    x = x / np.where(x.any(0), np.abs(x).max(0), 1)
    u = basis @ x
    length = np.linalg.norm(u, axis=0)
    return u / np.where(length > 1e-9, length, np.inf)


def h_and_weight(x, y, shrinkage=0.0, covariates=None):
    u, v = u_scores(x, covariates), u_scores(y, covariates)
    g = u @ u.T
    g = (1 - shrinkage) * g + shrinkage * np.trace(g) / len(g) * np.eye(len(g))
    w = linalg.pinv(g, rtol=1e-11) @ u
    d = np.linalg.norm(w, axis=0)
    return (w / np.where(d > 0, d, 1)).T @ v, d / d[d > 0].mean()


def h_matrix(x, y, **options):
    return h_and_weight(x, y, **options)[0]


def rho(x, y, delta=1, **options):
    return np.sort(np.abs(h_matrix(x, y, **options)), axis=1)[:, -delta]


def refine(x, y):
    """The fixed-point iteration on every variable, with no working set."""
    u, v = u_scores(x), u_scores(y)
    gamma = np.ones(u.shape[1])
    for _ in range(40):
        g = (u * gamma) @ u.T
        w = np.linalg.inv(g + 1e-3 * np.trace(g) / len(g) * np.eye(len(g))) @ u
        gamma *= np.linalg.norm(v.T @ w, axis=0) / np.sqrt((u * w).sum(0))
        gamma /= gamma.mean()
    return gamma


def study(n=30, p=400, q=1, seed=0, planted=0):
    """Gaussian data in which response j follows variable j, for the first `planted`."""
    rng = np.random.default_rng(seed)
    x, y = rng.standard_normal((n, p)), rng.standard_normal((n, q))
    y[:, :planted] = x[:, :planted] + 0.1 * y[:, :planted]
    return x, y
