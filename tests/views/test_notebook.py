import numpy as np
import pandas as pd

from rpstream import Monitor, Watcher, report
from tests.batches.processes import coating


def shown(made, visit, tmp_path):
    """As a notebook shows it: the report's HTML inside another page."""
    (tmp_path / "notebook.html").write_text(f"<!doctype html><h1>Notes</h1>{made._repr_html_()}", encoding="utf-8")
    opened = visit((tmp_path / "notebook.html").as_uri())
    frame = opened.page.frame_locator("iframe")
    while frame.locator("body").get_attribute("aria-busy") == "true" and not opened.complaints:
        opened.page.wait_for_timeout(20)
    assert opened.complaints == []
    return frame


def test_a_report_is_drawn_in_a_notebook_and_leaves_the_monitor_alone(visit, tmp_path, rng):
    clock = pd.date_range("2026-03-02", periods=600, freq="min")
    frame = pd.DataFrame(rng.standard_normal((600, 3)), clock, ["flow", '"><i>', "heat"])
    frame.iloc[500:540, 1] += 30
    monitor = Monitor(on_shift="frozen").fit(frame[:250])
    before, made = monitor.to_bytes(), report(frame[250:], monitor)
    assert monitor.to_bytes() == before
    assert made.summary.startswith("1 alarm.")
    assert (
        next(e["row_time"] for e in made.events if e["kind"] == "outlier" and e["row"] == 250) == clock[500].isoformat()
    )
    made.save(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == made.html
    page = shown(made, visit, tmp_path)
    assert page.locator(".headline").inner_text() == made.summary
    assert page.locator(".js-plotly-plot").count() > 0 and page.locator("i:visible").count() == 0


def test_a_batch_is_drawn_outside_the_band_where_it_went_wrong(visit, tmp_path, rng):
    watcher = Watcher().fit_batches([coating(rng) for _ in range(12)])
    figure = shown(report(coating(rng, "hot"), watcher, batches="B"), visit, tmp_path).locator(".abnormal figure").first
    assert figure.locator("figcaption").inner_text() == "channel 1"
    inside = figure.evaluate(
        "f => [...f.querySelector('.own').points].map(point => f.querySelector('.band').isPointInFill(point))"
    )
    assert np.mean(inside[1:20]) > 0.9 and np.mean(inside[35:50]) < 0.1
