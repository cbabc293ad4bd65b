import base64
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import pcs_jax as pcs
from tests import reference
from tests.reference import study

NASTY = ["<script>alert(1)</script>", r"$\frac{$", "[/bold]\x1b[31m", "基因"]


@pytest.fixture(scope="module")
def result():
    x, y = study(q=4, planted=4)
    frame = pd.DataFrame(x, columns=[*NASTY, *(f"g{j}" for j in range(396))])
    return pcs.screen(frame, pd.DataFrame(y, columns=NASTY))


def test_the_page_is_self_contained_and_names_stay_text(result, tmp_path):
    pcs.write_report(result, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    assert len(images) == page.count("src=") == 4
    heat_map = base64.b64decode(images[-1]).decode()
    assert NASTY[1] in heat_map
    for text in page, heat_map, result._repr_html_():
        assert "<script" not in text
        assert "&lt;script&gt;" in text
    assert "\x1b" not in str(result)
    assert all(word in page for word in ("4 variables are significant", "shrinkage", "jaxlib"))


def test_the_plots_draw_the_numbers(result):
    x, y = study(q=4, planted=4)
    rho, axes = reference.rho(x, y), Figure().subplots(4)
    observed, expected, critical, _ = pcs.plot_discoveries(result, axes[0]).lines
    grid = observed.get_xdata()
    assert_allclose(observed.get_ydata(), (rho[:, None] > grid).sum(0))
    assert_allclose(expected.get_ydata(), pcs.expected_discoveries(grid, n=30, p=400, q=4))
    assert critical.get_xdata()[0] == pcs.critical_threshold(n=30, p=400, q=4)
    best = -np.log10(pcs.expected_discoveries(rho.max(), n=30, p=400, q=4) / 400)
    assert pcs.plot_qq(result, axes[1]).lines[1].get_ydata()[0] == pytest.approx(best)
    alone = pcs.expected_discoveries(rho, n=30, p=1, q=4)
    assert_allclose(pcs.plot_scores(result, axes[2]).lines[0].get_ydata(), -np.log10(alone))
    cells = pcs.plot_responses(result, axes[3]).collections[0].get_array()
    assert_allclose(cells, reference.h_matrix(x, y)[result.selected].T)


def test_a_large_empty_result_makes_a_small_page(tmp_path):
    pcs.write_report(pcs.screen(*study(p=30_000), alpha=1e-9), tmp_path / "page.html")
    assert "No variable is significant" in (tmp_path / "page.html").read_text()
    assert (tmp_path / "page.html").stat().st_size < 500_000


def test_every_selected_variable_is_under_a_mark():
    result = pcs.screen(*study(p=30_000), top_k=9000)
    marks = pcs.plot_scores(result, Figure().subplots()).lines[0].get_xydata()
    heights = -np.log10(pcs.expected_discoveries(result.rho[result.selected], n=30, p=1))
    scale, points = [30_000, heights.max()], np.column_stack([result.selected, heights])
    assert KDTree(marks / scale).query(points / scale)[0].max() < 0.006


def test_the_labels_of_a_manhattan_plot_do_not_collide():
    x, y = study(n=200, p=2000)
    x[:, ::40] += y * np.linspace(1, 0.9, 50)
    frame = pd.DataFrame(x).add_prefix("a_rather_long_name_")
    result = pcs.screen(frame, y, shrinkage=1)
    ax = pcs.plot_scores(result, Figure((9.6, 3.2)).subplots())
    boxes = [label.get_window_extent() for label in ax.texts]
    assert len(boxes) > 1 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert ax.texts[0].get_text() == frame.columns[result.selected[0]]
