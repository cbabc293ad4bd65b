"""One self-contained HTML page about a result."""

import base64
import io
import os
import platform
import warnings
from collections.abc import Callable, Iterable
from html import escape
from importlib import metadata, resources
from string import Template

import matplotlib
from matplotlib.figure import Figure

from pcs_jax._version import __version__
from pcs_jax.formats.output import atomic_write
from pcs_jax.report import plots
from pcs_jax.screening.result import ScreenResult

_ROWS = 25


def write_report(result: ScreenResult, path: str | os.PathLike) -> None:
    """Write the page. It has no scripts and loads nothing, so it can be mailed or archived."""
    scope, verdict, *remarks = result._verdict()
    versions = {"pcs_jax": __version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    settings = {**result.options, "device": result.device, **versions}
    heat_height = 2.2 + 0.18 * min(len(result.responses), 30)
    shown = min(len(result.selected), _ROWS)
    page = Template(resources.files(__package__).joinpath("page.html").read_text()).substitute(
        scope=escape(f"{result._pairing} {scope}".strip()),
        verdict=escape(verdict),
        remarks=escape(" ".join(remarks)),
        warnings=f'<ul class="warnings">{_items(result.warnings)}</ul>' * bool(result.warnings),
        heading=f"Top {shown} of {len(result.selected):,} selected" if shown else "Best-ranked",
        table=result._preview(_ROWS if shown else 10).to_html(index=False, border=0),
        discoveries=_image(plots.plot_discoveries, result, 4.7, 3.4),
        qq=_image(plots.plot_qq, result, 4.7, 3.4),
        scores=_image(plots.plot_scores, result, 9.6, 2.9),
        responses=_image(plots.plot_responses, result, 9.6, heat_height),
        notes=_items(
            [*result._other_notes(), *([] if result.warnings else ["There were no warnings."])]
        ),
        settings="".join(
            f"<div><dt>{escape(key)}</dt><dd>{escape(str(value))}</dd></div>"
            for key, value in settings.items()
            if value is not None
        ),
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))


def _items(lines: Iterable[str]) -> str:
    return "".join(f"<li>{escape(line)}</li>" for line in lines)


def _image(plot: Callable[..., object], result: ScreenResult, width: float, height: float) -> str:
    """A plot as a data address. Its text stays text, so the browser's fonts draw any script."""
    out = io.BytesIO()
    style = {"svg.fonttype": "none", "svg.hashsalt": "pcs", "text.usetex": False}
    with matplotlib.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure((width, height), layout="constrained")
        plot(result, figure.subplots())
        figure.savefig(out, format="svg", dpi=160, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()
