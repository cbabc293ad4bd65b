"""The method written out in float64 NumPy, sharing no code with the package."""

import numpy as np
from scipy import linalg, stats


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


def refine(x, y, covariates=None):
    """The fixed-point iteration on every variable, with no working set."""
    u, v = u_scores(x, covariates), u_scores(y, covariates)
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


def whitener(covariance, component, covariates=None):
    """W of a random effect with this share, from the covariance's inverse square root."""
    known = np.column_stack(
        [np.ones(len(covariance)), *([] if covariates is None else [covariates])]
    )
    basis = linalg.null_space(known.T).T
    k = basis @ covariance @ basis.T
    v = component * k / np.trace(k) * len(k) + (1 - component) * np.eye(len(k))
    return linalg.fractional_matrix_power(v, -0.5).real @ basis


def restricted_component(covariance, y, components):
    """The share with the best restricted likelihood, from the observed samples alone."""
    n, seen = len(y), ~np.isnan(y)
    scale = np.trace(linalg.helmert(n) @ covariance @ linalg.helmert(n).T) / (n - 1)
    basis = linalg.helmert(seen.sum())
    k, c = basis @ covariance[np.ix_(seen, seen)] @ basis.T / scale, basis @ y[seen]

    def deviance(component):
        v = component * k + (1 - component) * np.eye(len(k))
        return len(c) * np.log(c @ np.linalg.solve(v, c)) + np.linalg.slogdet(v)[1]

    return min(components, key=deviance)


def h_in_basis(x, y, basis, shrinkage=0.0, covariates=None):
    """h for one response, complete or not, and its m. `basis` whitens the samples."""
    known = np.column_stack([np.ones(len(x)), *([] if covariates is None else [covariates])])
    z = x - known @ np.linalg.lstsq(known, x)[0]
    u = basis @ (z / np.linalg.norm(z, axis=0))
    g = u @ u.T
    a = np.linalg.solve((1 - shrinkage) * g + shrinkage * np.trace(g) / len(g) * np.eye(len(g)), u)
    is_missing = np.isnan(y)
    left = linalg.null_space(basis[:, is_missing].T).T if is_missing.any() else np.eye(len(basis))
    a, v = left @ a, left @ basis @ np.nan_to_num(y)
    return a.T @ v / np.linalg.norm(a, axis=0) / np.linalg.norm(v), len(left)


def restated(h, m, common_m):
    """The h with the same tail probability in `common_m` dimensions, by Student's t."""
    t = stats.t.isf(stats.t.sf(np.abs(h) * np.sqrt((m - 1) / (1 - h * h)), m - 1), common_m - 1)
    return np.sign(h) * t / np.sqrt(t * t + common_m - 1)


def partial_test(x, y, others):
    """One variable's t test by least squares: p, the slope and its error, where all are present."""
    columns = np.column_stack([x, np.ones(len(y)), others])
    seen = ~np.isnan(columns).any(1) & ~np.isnan(y)
    columns, y = columns[seen], y[seen]
    coef, _, rank, _ = np.linalg.lstsq(columns, y)
    if rank < columns.shape[1]:
        return 1.0, np.nan, np.nan
    variance = np.square(y - columns @ coef).sum() / (len(y) - rank)
    se = np.sqrt(variance * np.linalg.inv(columns.T @ columns)[0, 0])
    return 2 * stats.t.sf(abs(coef[0]) / se, len(y) - rank), coef[0], se


def stepwise(x, y, covariates, passes):
    """Forwards and then backwards, by a regression for every pair. `passes` takes a nominal
    p-value and the number of other picks."""

    def pvalue(j, others):
        known = np.column_stack([covariates, x[:, others]])
        return min(partial_test(x[:, j], each, known)[0] for each in y.reshape(len(y), -1).T)

    picks = []
    while passes(min(found := [pvalue(j, picks) for j in range(x.shape[1])]), len(picks)):
        picks.append(int(np.argmin(found)))
    while picks:
        found = [pvalue(j, [i for i in picks if i != j]) for j in picks]
        if passes(max(found), len(picks) - 1):
            break
        del picks[np.argmax(found)]
    return picks
