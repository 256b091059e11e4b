"""``plot.explore`` works in a real Chromium, offline. ``make test-browser`` runs this file."""

import io
import os
import shutil

import numpy as np
import pytest
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright

from smlsom_torch import SMLSOMTorch, plot
from smlsom_torch.plot._style import palette

MARKUP = ['<b>b</b> <a href="#a">a</a><br>&amp; %{x}', "</script><script>ran=1</script> $x^2$"]
PLOT = "document.querySelector('.js-plotly-plot')"
# WebGL is drawn in software, so that no GPU is needed.
FLAGS = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--disable-quic"]


@pytest.fixture
def page():
    path = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert path, "Install Chromium, or set CHROMIUM to its path."
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=path, args=FLAGS)
        page, faults = browser.new_context(offline=True).new_page(), []
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda sent: sent.url.startswith("http") and faults.append(sent.url))
        yield page
        browser.close()
    assert faults == []


def pixel(page, x, y):
    axes = f"{PLOT}._fullLayout"
    return [
        page.evaluate(f"{axes}.{name}._offset + {axes}.{name}.l2p({value})")
        + page.evaluate(f"{PLOT}.getBoundingClientRect().{side}")
        for name, side, value in (("xaxis", "left", x), ("yaxis", "top", y))
    ]


def colours_shown(page):
    """List the clusters whose colour covers some of the screen."""
    image = imread(io.BytesIO(page.screenshot()))[..., :3]
    return [i for i, rgb in enumerate(palette(6)) if (abs(image - rgb).max(2) < 0.04).sum() > 30]


def hovered(page, points, row):
    """Point at a row, and return the lines that appear."""
    page.mouse.move(0, 0)
    expect(page.locator(".hovertext")).to_have_count(0)
    page.wait_for_timeout(200)  # Plotly drops moves that follow each other closely.
    page.mouse.move(*pixel(page, points.x[row], points.y[row]))
    page.wait_for_selector(".hovertext")
    return page.locator(".hovertext tspan.line").all_text_contents()


@pytest.mark.parametrize("n_rows", [1200, 100_000])
def test_it_draws_hovers_switches_level_and_zooms(page, tmp_path, n_rows):
    x = np.random.default_rng(0).standard_normal((n_rows, 16), dtype=np.float32)
    x += 20 * np.eye(6, 16, dtype=np.float32)[np.arange(n_rows) % 6]
    model = SMLSOMTorch(n_clusters=6, random_state=0).fit(x[:1200]).recut(2)
    figure = plot.explore(model, x, hover=[MARKUP[i % 2] for i in range(n_rows)])
    figure.write_html(tmp_path / "clusters.html")
    page.goto((tmp_path / "clusters.html").as_uri())
    page.wait_for_selector(".updatemenu-button")

    points = figure.data[0]
    for level in (2, 6, 2):
        expect(page.locator(".gtitle")).to_contain_text(f"{n_rows:,} rows")
        if not page.locator(".gtitle").text_content().startswith(str(level)):
            page.locator(".updatemenu-button", has_text=f"{level} clusters").click()
        expect(page.locator(".annotation")).to_have_count(level, timeout=30_000)
        assert colours_shown(page) == list(range(level))
        labels = model.cut(level, x)
        for parity in (0, 1):
            aim = 2 * int(points.x[parity::2].argmax()) + parity
            head, text = hovered(page, points, aim)
            row = int(head.split()[-1])  # Several rows can share a pixel.
            assert np.hypot(points.x[row] - points.x[aim], points.y[row] - points.y[aim]) < 0.5
            assert (head, text) == (f"cluster {labels[row]}, row {row}", MARKUP[row % 2])
    assert page.evaluate("window.ran") is None

    low, high = page.evaluate(f"{PLOT}.layout.xaxis.range")
    page.mouse.move(400, 200)
    page.mouse.down()
    page.mouse.move(700, 500, steps=3)
    page.mouse.up()
    span = f"{PLOT}.layout.xaxis.range.reduce((low, high) => high - low)"
    page.wait_for_function(f"{span} < {(high - low) / 2}")
