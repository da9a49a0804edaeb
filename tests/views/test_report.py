import re

import numpy as np
import pytest

from tests.views.streams import CHART_MARKUP, MARKUP, SENSORS, WAVELENGTHS, report_of, sensors, spectra, story_in

expect = pytest.importorskip("playwright.sync_api").expect


def save_csv(path, rows, channels):
    np.savetxt(path, rows, fmt="%.6g", delimiter=",", header=",".join(channels), comments="")


def test_a_chosen_spectrum_is_drawn_over_its_reference(tmp_path, rng, visit):
    rows = spectra(rng, 600)
    rows[300, 50] += 0.5
    rows[450:456, 120:130] += 2
    path = report_of(tmp_path, rows, WAVELENGTHS)
    opened = visit(path.as_uri())
    page = opened.page
    expect(page.locator(".headline")).to_contain_text("of 536 tested rows were flagged, where chance would give")
    expect(page.locator("#findings li").first).to_contain_text("rows 450 to")
    expect(page.locator("#alert-title")).to_contain_text("Row 45")
    labels = page.locator("#scores .annotation").all_text_contents()
    assert {"warm-up", "incident", "limit"} <= set(labels)

    page.locator("#alerts [data-key='300']").click()
    expect(page.locator("#alert-title")).to_contain_text("Row 300")
    expect(page.locator("#alert-culprits")).to_contain_text("1,100, high")
    expect(page.locator("#checks")).to_contain_text("one channel stands out")
    drawn = opened.chart("#curve", "chart.data.find(trace => trace.name === 'this row')")
    assert drawn["x"] == [float(name) for name in WAVELENGTHS]
    np.testing.assert_allclose(drawn["y"], rows[300])
    guilty = opened.chart("#curve", "chart.layout.shapes[0]")
    assert 1090 < guilty["x0"] < 1100 < guilty["x1"] < 1110

    page.get_by_text("See the peak").first.click()
    expect(page.locator("#alert-title")).to_contain_text("Row 45")
    opened.assert_nothing_went_wrong(path.as_uri())


def test_the_score_chart_chooses_an_alert_and_zooms_the_maps(tmp_path, rng, visit):
    rows = sensors(rng, 600)
    rows[200, 0] += 10
    rows[400, 3] += 3
    path = report_of(tmp_path, rows, SENSORS)
    opened = visit(path.as_uri())
    page = opened.page
    place = opened.chart("#scores", "chart.data[1].x.indexOf(200)")
    dot = page.locator("#scores .trace").nth(1).locator(".point").nth(place).bounding_box()
    x, y = dot["x"] + dot["width"] / 2, dot["y"] + dot["height"] / 2
    page.mouse.move(x, y)
    expect(page.locator("#scores .hovertext")).to_contain_text("row 200")
    page.mouse.click(x, y)
    expect(page.locator("#alert-title")).to_contain_text("Row 200")

    page.locator("#scores").scroll_into_view_if_needed()
    frame = page.locator("#scores .nsewdrag").bounding_box()
    page.mouse.move(frame["x"] + 0.5 * frame["width"], frame["y"] + 50)
    page.mouse.down()
    page.mouse.move(frame["x"] + 0.75 * frame["width"], frame["y"] + 50, steps=3)
    page.mouse.up()
    expect(page.locator("#zoom-out")).to_be_visible()
    assert opened.chart("#drift-map", "chart.layout.xaxis.range") == pytest.approx([300, 450], abs=5)
    page.locator("#zoom-out").click()
    assert opened.chart("#drift-map", "chart.layout.xaxis.range") == [-0.5, 599.5]
    opened.assert_nothing_went_wrong(path.as_uri())


def test_names_stay_text_on_a_phone_and_a_desktop(tmp_path, rng, visit):
    rows, name = sensors(rng, 400), f"{MARKUP}<script>alert(2)<\\script>{{{{ 7 * 7 }}}}"
    rows[300:304, 1:3] += [5, 100]
    path = report_of(tmp_path, rows, SENSORS, name, times=[f"<i>{row}" for row in range(400)])
    opened = visit(path.as_uri(), width=360)
    page = opened.page
    opened.assert_nothing_went_wrong(path.as_uri())
    page.set_viewport_size({"width": 1200, "height": 1600})
    expect(page.locator("h1")).to_have_text(name)
    expect(page.locator("#findings")).to_contain_text(MARKUP)
    assert {MARKUP, CHART_MARKUP} == set(page.locator("#traces figure:visible figcaption b").all_text_contents())
    for chart in ("#sensor-residuals", "#residual-map"):
        expect(page.locator(f"{chart} g.ytick", has_text=CHART_MARKUP)).to_have_count(1)
        expect(page.locator(f"{chart} g.ytick", has_text="<img src=x one")).to_have_count(1)
    expect(page.locator("#scores g.xtick").first).to_contain_text("<i>0")
    opened.assert_nothing_went_wrong(path.as_uri())


def test_a_huge_score_leaves_the_rest_readable(tmp_path, rng, visit):
    rows = spectra(rng, 400)
    rows[:, -20:] = 0
    rows[200, 3:9] = np.nan
    rows[201] = np.inf
    rows[-1] = 1e90
    path = report_of(tmp_path, rows, WAVELENGTHS[::-1])
    opened = visit(path.as_uri())
    expect(opened.page.locator("#alert-culprits")).to_contain_text("The row is flat")
    expect(opened.page.locator("#scores")).to_contain_text("off the scale")
    limit, top = opened.chart("#scores", "[chart.layout.shapes.at(-1).y0, chart.layout.yaxis.range[1]]")
    assert limit > top / 8
    opened.assert_nothing_went_wrong(path.as_uri())


@pytest.mark.parametrize(("rows", "channels"), [(0, 3), (10, 3), (100, 1)])
def test_a_short_or_narrow_run_has_a_report(tmp_path, rng, visit, rows, channels):
    path = report_of(tmp_path, rng.standard_normal((rows, channels)), None)
    opened = visit(path.as_uri())
    expect(opened.page.locator(".headline")).to_contain_text("36 tested rows" if rows > 64 else "No row was tested")
    opened.assert_nothing_went_wrong(path.as_uri())


def test_a_report_says_what_it_leaves_out_and_reads_without_scripts(tmp_path, rng, visit, browser):
    rows = sensors(rng, 3000)
    rows[1000:1500, 0] += 20
    path = report_of(tmp_path, rows, SENSORS, on_shift="hold")
    page = visit(path.as_uri()).page
    expect(page.locator("#alerts-left-out")).to_contain_text("300 outliers in full")
    expect(page.locator("#thinning")).to_have_text("Each point is the highest of 2 rows.")
    with browser.new_context(java_script_enabled=False) as context:
        page = context.new_page()
        page.goto(path.as_uri())
        assert "incident, rows 1000 to" in page.locator("#loading").inner_text()


def test_scan_shows_the_votes_and_the_flagged_curves(tmp_path, rng, visit, command):
    rows = spectra(rng, 40)
    rows[7] += 1
    save_csv(tmp_path / "sample.csv", rows, WAVELENGTHS)
    done = command("scan", "sample.csv", "--report", "scan.html")
    path = (tmp_path / "scan.html").resolve()
    assert done.stdout.splitlines()[-1] == f"Report: {path}"
    opened = visit(path.as_uri())
    assert np.argmax(opened.chart("#votes", "chart.data[1].y")) == 7
    flagged = opened.chart("#overlay", "chart.data.find(trace => trace.hovertext === 'row 7').y")
    np.testing.assert_allclose(flagged, rows[7], rtol=1e-5)
    expect(opened.page.locator("#alert-title")).to_have_text("Row 7, vote 1.00")
    opened.assert_nothing_went_wrong(path.as_uri())


def test_watch_prints_the_same_events_with_a_report(tmp_path, rng, command):
    rows = sensors(rng, 400)
    rows[300, 0] += 20
    save_csv(tmp_path / "run.csv", rows, ["a", "b", "c", "d", "e"])
    plain, reported = command("watch", "run.csv"), command("watch", "run.csv", "--report", "run.html")
    assert reported.stdout.splitlines()[:-1] == plain.stdout.splitlines()
    assert 300 in [alert["row"] for alert in story_in(tmp_path / "run.html")["alerts"]]


@pytest.mark.parametrize("report", ["run.csv", "nowhere/run.html", "."])
def test_a_bad_report_path_is_refused_before_the_work(tmp_path, command, report):
    (tmp_path / "run.csv").write_text("a,b\n1,2\n")
    done = command("watch", "run.csv", "--report", report)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert (tmp_path / "run.csv").read_text() == "a,b\n1,2\n"


def test_a_report_shows_the_regimes_and_what_can_be_seen(tmp_path, rng, visit):
    rows = spectra(rng, 1600)
    rows[np.arange(1600) % 200 >= 120, 40:90] += 1
    rows[1550, 150] += 0.5
    path = report_of(tmp_path, rows, WAVELENGTHS)
    opened = visit(path.as_uri())
    strip = opened.chart("#scores", "chart.data.find(trace => trace.name === 'regimes').hovertext")
    assert strip[-2:] == ["regime 1, routine: rows 1400 to 1519", "regime 2, routine: rows 1520 to 1599"]
    opened.page.locator("#alerts [data-key='1550']").click()
    expect(opened.page.locator("#alert-title")).to_contain_text("against regime 2")
    expect(opened.page.locator("#sight-sentence")).to_contain_text("In one row it can see a move of 0.0")
    assert 0.03 < np.median(opened.chart("#sight", "chart.data[0].y")) < 0.1  # the noise is 0.01
    opened.assert_nothing_went_wrong(path.as_uri())


def test_a_report_opens_on_the_worst_alarm_with_its_band_over_time(tmp_path, rng, visit):
    rows = spectra(rng, 3000)
    rows[500:520, 20:30] -= 0.3
    rows[1200:2200, 120:130] += 2
    times = [f"2026-03-01 {row // 3600:02}:{row // 60 % 60:02}:{row % 60:02}" for row in range(3000)]
    path = report_of(tmp_path, rows, WAVELENGTHS, times=times, on_shift="hold")
    opened = visit(path.as_uri(), width=380, timezone_id="Asia/Tokyo")
    page = opened.page
    expect(page.locator("#alarm-name")).to_contain_text("the worst of")
    expect(page.locator("#alarm-facts dd").first).to_have_text("2026-03-01 00:20:00 (source's clock)")
    caption = page.locator("#courses figcaption").first
    expect(caption).to_contain_text(re.compile(r"1,240 to 1,258 averaged .* above the expected"))
    reading = opened.chart("#courses .chart", "chart.data.find(trace => trace.name === 'reading').y")
    level = rows[:400, 120:130].mean()
    assert [reading[0], max(reading) - 2, reading[-1]] == pytest.approx([level] * 3, abs=0.15)
    expect(page.locator("#spectrum")).to_be_visible()
    page.locator("#all-alarms button", has_text="1,040").first.click()
    expect(caption).to_contain_text("below the expected")
    opened.assert_nothing_went_wrong(path.as_uri())
