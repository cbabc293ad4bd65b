"""Type I errors, false discovery rates and chance discoveries, against the nominal ones."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import pcs_jax as pcs
from benchmarks.common import main, mean_and_error, real_set, save_plot
from benchmarks.dependence import related_nulls, related_power
from benchmarks.designs import (
    awkward_nulls,
    emptied_power,
    ordinary_warnings,
    real_warnings,
    within_group_power,
)
from benchmarks.intervals import evaluate_intervals


def _rate(errors: int, studies: int) -> str:
    low, high = stats.binomtest(errors, studies).proportion_ci(method="wilson")
    return f"{errors / studies:.1%} ({100 * low:.1f} to {100 * high:.1f})"


def real_nulls(s: SimpleNamespace) -> pd.DataFrame:
    """Each Gaussian response is a study of its own, so one call to `edges` runs them all."""
    rows, rng = [], np.random.default_rng(s.seed)
    for name in s.sets:
        x = real_set(name)["X"]
        rows.append({"X": name, "studies": s.studies})
        for shrinkage in s.shrinkage:
            y = rng.standard_normal((len(x), s.studies))
            threshold = pcs.screen(x, y[:, 0], shrinkage=shrinkage).threshold
            errors = pcs.edges(x, y, threshold=threshold, shrinkage=shrinkage)["response"].nunique()
            rows[-1][f"shrinkage {shrinkage}"] = _rate(errors, s.studies)
    return pd.DataFrame(rows)


def hard_nulls(s: SimpleNamespace) -> pd.DataFrame:
    rng, (n, p) = np.random.default_rng(s.seed), (s.n, s.p)
    batch, normal = np.arange(n) % 3, rng.standard_normal
    permuted = {"permutations": s.permutations}
    designs: dict[str, tuple[Callable[[], tuple], dict[str, dict[str, Any]]]] = {
        "three batches shift Y and 2% of X": (
            lambda: (
                normal((n, p)) + 3 * normal((3, p))[batch] * (np.arange(p) < p // 50),
                normal(n) + 1.5 * batch,
            ),
            {"batch ignored": {}, "**covariates**": {"covariates": pd.Categorical(batch)}},
        ),
        "10 responses, correlated 0.5": (
            lambda: (normal((n, p)), normal((n, 10)) + normal((n, 1))),
            {
                "delta 3, analytic": {"delta": 3},
                "**delta 3, permutations**": {"delta": 3, **permuted},
                "**joint**": {"statistic": "joint"},
            },
        ),
        "genotypes at 2% frequency, log-normal Y": (
            lambda: (rng.binomial(2, 0.02, (n, p)), np.exp(normal(n))),
            {"analytic": {}, "**permutations**": permuted},
        ),
    }
    rows = []
    for design, (draw, modes) in designs.items():
        errors, warned = dict.fromkeys(modes, 0), dict.fromkeys(modes, 0)
        for seed in range(s.studies):
            x, y = draw()
            for mode, options in modes.items():
                result = pcs.screen(x, y, seed=seed, **options)
                errors[mode] += len(result.selected) > 0
                warned[mode] += len(result.warnings) > 0
        rows += [
            (
                design,
                mode,
                s.studies,
                _rate(errors[mode], s.studies),
                f"{warned[mode] / s.studies:.0%}",
            )
            for mode in modes
        ]
    return pd.DataFrame(rows, columns=["design", "mode", "studies", "type I errors", "warned"])


def false_discoveries(s: SimpleNamespace) -> pd.DataFrame:
    """The first `true` variables follow the response, and the rest are independent of it."""
    rng, rows = np.random.default_rng(s.seed), []
    for true, shrinkage in s.cases:
        shares, found = [], []
        for _ in range(s.studies):
            x, y = rng.standard_normal((s.n, s.p)), rng.standard_normal((s.n, 1))
            x[:, :true] += s.effect * y
            selected = pcs.screen(x, y, shrinkage=shrinkage, error_rate="fdr").selected
            shares.append(100 * np.sum(selected >= true) / max(len(selected), 1))
            found.append(np.sum(selected < true))
        rows.append((true, str(shrinkage), s.studies, mean_and_error(shares), np.mean(found)))
    columns = [
        "true variables",
        "shrinkage",
        "studies",
        "false discovery rate, %",
        "true ones found",
    ]
    return pd.DataFrame(rows, columns=columns)


def phase_transition(s: SimpleNamespace) -> pd.DataFrame:
    rng, rows = np.random.default_rng(s.seed), []
    figure = Figure((7, 3.6), layout="constrained")
    ax = figure.subplots()
    for size in s.sizes:
        critical = pcs.critical_threshold(**size)
        grid = critical + np.linspace(-0.15, 0.05, 21)
        counts = np.zeros(len(grid))
        for _ in range(s.studies):
            x, y = (rng.standard_normal((size["n"], size[key])) for key in "pq")
            counts += (pcs.screen(x, y, size["delta"]).rho[:, None] > grid).sum(0) / s.studies
        predicted = pcs.expected_discoveries(grid, **size)
        label = ", ".join(f"{key} = {value}" for key, value in size.items())
        colour = ax.semilogy(grid, predicted, label=label)[0].get_color()
        ax.plot(grid[counts > 0], counts[counts > 0], ".", color=colour)
        ax.axvline(critical, color=colour, ls=":")
        cells = {
            f"critical {grid[i] - critical:+.2f}": f"{counts[i]:.3g} / {predicted[i]:.3g}"
            for i in (0, 5, 10, 15)
        }
        rows.append({"size": label, "studies": s.studies, "critical": critical, **cells})
    ax.set(
        xlabel="threshold (dotted: critical)", ylabel="discoveries per null study", ylim=(1e-3, 1e5)
    )
    ax.legend(frameon=False, title="lines: predicted; dots: counted", fontsize="small")
    save_plot(s, "phase_transition", figure)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    main(
        "calibration.toml",
        real_nulls,
        hard_nulls,
        false_discoveries,
        phase_transition,
        related_nulls,
        related_power,
        awkward_nulls,
        within_group_power,
        emptied_power,
        ordinary_warnings,
        real_warnings,
        evaluate_intervals,
    )
