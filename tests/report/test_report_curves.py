"""The player of saved states, and the curves of a sweep."""

import json

import numpy as np
import pytest
import scipy.stats
import xarray
from support import in_browser, run_here, workflow

from gridfas.report import curves
from gridfas.report.lattices import LatticePictures
from gridfas.report.page import Page
from gridfas.report.run_page import write_run_report

PLAY = """
const [image, button, slider, label] = [".film img", "button", "input", "output"].map(s => document.querySelector(s));
const pause = ms => new Promise(done => setTimeout(done, ms));
slider.value = 2;
slider.dispatchEvent(new Event("input"));
while (!image.complete) await pause(10);
const canvas = new OffscreenCanvas(image.naturalWidth, image.naturalHeight).getContext("2d");
canvas.drawImage(image, 0, 0);
const reds = canvas.getImageData(0, 0, image.naturalWidth, image.naturalHeight).data.filter((_, i) => i % 4 == 0);
const labels = [label.value];
button.click();
labels.push(button.textContent);
await pause(10000);
return {reds: [...reds], labels: [...labels, label.value, button.textContent]};
"""


def test_the_slider_shows_each_state_and_the_button_plays_them(store):
    found = run_here(workflow((24, 36), store=store, tile=12, every=2, output__measure={"log": [0.1, 10, 9]}))
    write_run_report(str(store), page := store.with_suffix(".html"))
    shown = in_browser(page, PLAY)
    assert shown["labels"] == ["time 4", "Pause", "time 10", "Play"]
    np.testing.assert_array_equal(np.reshape(shown["reds"], (36, 24))[::-1].T > 128, found.spin.sel(time=4) > 0)


def test_a_film_keeps_within_its_bytes_and_keeps_both_ends(tmp_path):
    noise = np.random.default_rng(0).random((300, 600, 40), np.float32)
    page = Page("noise")
    dataset = xarray.Dataset({"u": (("time", "x", "y"), noise)}, {"time": np.arange(300)})
    LatticePictures("noise.zarr", dataset).add_film(page, "u", most_bytes=200_000)
    page.write(tmp_path / "page.html")
    text = (tmp_path / "page.html").read_text()
    assert len(text) < 200_000 * 4 / 3 + 5000
    assert 'alt="time 0"' in text and 'alt="time 299"' in text and "of the 300 saved states" in text


def test_a_sweep_is_drawn_with_the_standard_error_over_its_seeds(monkeypatch):
    values = np.random.default_rng(0).random((2, 3, 5, 4))
    values[1] = values[0]
    values[:, 0, 4] = np.nan  # a failed run
    coords = {"latency.delay": [0, 1], "model.x": [3.0, 1.0, 2.0], "seed": range(5), "measured": np.arange(4.0)}
    results = xarray.Dataset({"m": (list(coords), values)}, coords, {"swept": json.dumps(list(coords)[:3])})
    figures = []
    monkeypatch.setattr(Page, "figure", lambda _, figure, caption: figures.append(figure))
    curves.add_sweep_curves(Page(""), results)
    against_time, against_key = figures[0].axes
    assert against_time.lines[1].get_ydata() == pytest.approx(values[0, 1].mean(axis=0))
    bars = np.array(against_key.collections[0].get_segments())
    final = values[0, [1, 2, 0], :, -1]
    assert list(bars[:, 0, 0]) == [1, 2, 3]
    assert bars[:, :, 1].mean(axis=1) == pytest.approx(np.nanmean(final, axis=1))
    assert np.ptp(bars[:, :, 1], axis=1) / 2 == pytest.approx(scipy.stats.sem(final, axis=1, nan_policy="omit"))
