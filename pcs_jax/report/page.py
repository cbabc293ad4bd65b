"""One self-contained HTML page about a result."""

import base64
import io
import os
import platform
from collections.abc import Callable, Iterable, Sequence
from html import escape
from importlib import metadata, resources
from string import Template

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pcs_jax._version import __version__
from pcs_jax.advice.summary import NamedCorrelates, short_name
from pcs_jax.core.correlates import CLOSE
from pcs_jax.io.output import atomic_write
from pcs_jax.predictor.evaluation import Evaluation
from pcs_jax.predictor.outcomes import SURVIVAL
from pcs_jax.predictor.validation import Validation
from pcs_jax.qtl.leads import LeadsSummary
from pcs_jax.qtl.locus import read_loci
from pcs_jax.report import evaluation_plots, plots
from pcs_jax.report.leads_plots import plot_distances, plot_histogram, plot_locus, plot_uniformity
from pcs_jax.report.panel_plot import PanelValues, plot_panel_values
from pcs_jax.report.prediction_plots import PLOTS, Predictions
from pcs_jax.screening.result import ScreenResult
from pcs_jax.threads import ignoring

_ROWS = 25
_GIVEN_THE_SIGNALS = "Here and in the plots, each variable is scored given the other signals. "
_HALF, _FULL = 4.7, 9.6  # a plot's width, in inches


def write_report(
    result: ScreenResult | Evaluation | Validation | pd.DataFrame, path: str | os.PathLike
) -> None:
    """Write the page of a screen, an evaluation, a validation or a table of leads.

    It has no scripts and loads nothing, so it can be mailed or archived.
    """
    _write(LeadsSummary(result) if isinstance(result, pd.DataFrame) else result, path)


def _write(
    result: ScreenResult | Evaluation | Validation | LeadsSummary, path: str | os.PathLike
) -> None:
    conclusion, *remarks = result._answer()
    settings, notes = dict(result.options), result._other_notes()
    if not result.warnings:
        notes.append("There were no warnings.")
    if isinstance(result, ScreenResult):
        title, body = "Screening report", _screen_body(result)
        settings["device"] = result.device
    elif isinstance(result, LeadsSummary):
        title, body = "Leads report", _leads_body(result)
    elif isinstance(result, Validation):
        title, body = "Validation report", _validation_body(result)
    else:
        title, body = "Evaluation report", _evaluation_body(result)
    settings |= {"pcs_jax": __version__, "Python": platform.python_version()}
    settings |= {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    page = _template("page.html").substitute(
        title=title,
        scope=escape(" ".join(result._account())),
        conclusion=escape(conclusion),
        remarks=escape(" ".join(remarks)),
        warnings=f'<ul class="warnings">{_items(result.warnings)}</ul>' if result.warnings else "",
        body=body,
        notes=_items(notes),
        settings="".join(
            f"<div><dt>{escape(key)}</dt><dd>{escape(str(value))}</dd></div>"
            for key, value in settings.items()
            if value is not None
        ),
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))


def _screen_body(result: ScreenResult) -> str:
    # In inches: room for the variables' names, and a row for each response.
    heat_height = 2.2 + 0.18 * min(len(result.responses), plots.MOST_RESPONSES)
    shown = min(len(result.selected), _ROWS)
    is_stepwise = bool(result._correlates)
    picks = {"signal": result.variables.take(result.selected[: len(result._correlates)])}
    return _template("screen.html").substitute(
        given=_GIVEN_THE_SIGNALS if is_stepwise else "",
        alone="" if is_stepwise else " alone",
        correlates=_correlates("the signals", picks, result._correlates),
        heading=f"Top {shown} of {len(result.selected):,} selected" if shown else "Best-ranked",
        table=result._preview(_ROWS if shown else plots.BEST_RANKED).to_html(index=False, border=0),
        discoveries=_image(plots.plot_discoveries, result, _HALF, height=3.4),
        qq=_image(plots.plot_qq, result, _HALF, height=3.4),
        scores=_image(plots.plot_scores, result, _FULL, height=3.2),
        responses=_image(plots.plot_responses, result, _FULL, height=heat_height),
    )


def _leads_body(result: LeadsSummary) -> str:
    distances = ""
    if "window" in result.options:
        plot = _image(plot_distances, result, _FULL, height=3.2)
        distances = _template("distances.html").substitute(plot=plot)
    signals = result.table.attrs.get("correlates", ())
    responses, picks, correlates = ([signal[j] for signal in signals] for j in range(3))
    return _template("leads.html").substitute(
        correlates=_correlates(
            "the strongest signals", {"response": responses, "signal": picks}, correlates
        ),
        table=result._preview(_ROWS).to_html(index=False, border=0),
        qq=_image(plot_uniformity, result, _HALF, height=3.4),
        histogram=_image(plot_histogram, result, _HALF, height=3.4),
        distances=distances,
        loci=_loci(result),
    )


def _loci(result: LeadsSummary) -> str:
    figures = "".join(
        f'<figure><img src="{_image(plot_locus, locus, _HALF, height=3.2)}" '
        f'alt="The locus of {escape(locus.response)}"></figure>'
        for locus in read_loci(result.table.attrs.get("loci", "[]"))
    )
    return figures and _template("loci.html").substitute(figures=figures)


def _correlates(
    signals: str, names: dict[str, Iterable[object]], correlates: Sequence[NamedCorrelates]
) -> str:
    if not correlates:
        return ""
    table = {title: list(map(short_name, column)) for title, column in names.items()}
    table["close correlates"] = [
        ", ".join(f"{short_name(name)} ({r:+.2f})" for name, r in each) or f"none reaches {CLOSE}"
        for each in correlates
    ]
    html = pd.DataFrame(table).to_html(index=False, border=0)
    return _template("correlates.html").substitute(signals=signals, table=html)


def _evaluation_body(result: Evaluation) -> str:
    predictions = evaluation_plots.held_out_predictions(result)
    bars = len(evaluation_plots.stability_bars(result))
    return _template("evaluation.html").substitute(
        k=result.k,
        values=_panel_figure(result._values.iloc[:, : result.k], result, predictions),
        error=_image(evaluation_plots.plot_error, result, _FULL, height=3.2),
        predictions=_prediction_figures(result._outcome.name, predictions),
        stability=_image(evaluation_plots.plot_stability, result, _HALF, max(4.2, bars / 6)),
        table=result._preview().to_html(index=False, border=0),
    )


def _validation_body(result: Validation) -> str:
    metrics, coefficients = result._tables()
    one_model, threshold = np.zeros(result.n, int), result.options["threshold"]
    predictions = Predictions(
        result._judged, result._predicted, one_model, threshold, result._baseline
    )
    none = "<p>None is defined on these samples. The warning above says why.</p>"
    return _template("validation.html").substitute(
        metrics=metrics.to_html(index=False, border=0),
        values=_panel_figure(result._values, result, predictions),
        predictions=_prediction_figures(result._outcome.name, predictions),
        coefficients=coefficients.to_html(index=False, border=0) if len(coefficients) else none,
        about=escape(result._about_coefficients()),
    )


def _panel_figure(
    values: pd.DataFrame, result: Evaluation | Validation, predictions: Predictions
) -> str:
    panel = PanelValues(values.to_numpy(), list(values), predictions, result._outcome is SURVIVAL)
    plot = _image(plot_panel_values, panel, _FULL, height=max(2.2, 1 + len(panel.names) / 5))
    return _template("panel.html").substitute(plot=plot)


def _prediction_figures(outcome: str, predictions: Predictions) -> str:
    return "\n".join(
        f'<figure><img src="{_image(plot, predictions, _HALF, height=4.2)}" '
        f'alt="{caption.partition(".")[0]}">\n<figcaption>{caption}</figcaption></figure>'
        for plot, caption in PLOTS[outcome]
    )


def _template(name: str) -> Template:
    return Template(resources.files(__package__).joinpath(name).read_text("utf-8"))


def _items(lines: Iterable[str]) -> str:
    return "".join(f"<li>{escape(line)}</li>" for line in lines)


def _image(plot: Callable[..., object], result: object, width: float, height: float) -> str:
    """Encode a plot as a data URL. Its text stays text, so the browser's fonts draw any script."""
    out = io.BytesIO()
    style = {"svg.fonttype": "none", "svg.hashsalt": "pcs", "text.usetex": False}
    with ignoring(UserWarning, "Glyph"), matplotlib.rc_context(style):  # type: ignore[arg-type]
        figure = Figure((width, height), layout="constrained")
        plot(result, figure.subplots())
        figure.savefig(out, format="svg", dpi=160, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()
