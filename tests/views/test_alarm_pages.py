"""Alarms in a real browser, from a real daemon: the morning after a restart, and acting on one."""

import json
import os
import re
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest

from rpstream import InputError
from rpstream.service.config import local_config
from tests.service.harness import journal
from tests.views.plant import MIDNIGHT, running
from tests.views.streams import MARKUP, SENSORS, sensors

expect = pytest.importorskip("playwright.sync_api").expect

TOKEN, READERS_TOKEN = "the-operator's-own-token", "the-token-of-every-reader"
X_RANGE = "chart.layout.xaxis.range"


def faulty(rng, channel=0, size=20, last=None):
    rows = sensors(rng, 700)
    rows[400:last, channel] += size
    return rows


def test_the_morning_after_a_restart(tmp_path, rng, visit):
    with running(tmp_path) as plant:
        for index in range(17):
            plant.send(f"unit-{index}", faulty(rng, size=10, last=440))
        plant.send("worst", worst := faulty(rng, size=-200, last=440))
        plant.send("open", faulty(rng, channel=1, size=5))
    with running(tmp_path) as plant:
        opened = visit(plant.url, timezone_id="Asia/Tokyo")
        page = opened.page
        expect(page.locator("#standing li")).to_contain_text([f"open: {MARKUP}"])
        expect(page.locator("section.alarm .tile")).to_contain_text([MARKUP])
        expect(page.locator(".tile .recent")).to_have_count(18)
        assert 'rpstream_standing_alarms{stream="open"} 1.0' in plant.request("/metrics")[1]

        page.locator("#more-past").press("Enter")
        expect(page.locator("#past li").nth(17)).to_be_visible()
        expect(page.locator("#past a").nth(5)).to_be_focused()
        focused = page.locator("#past a:focus").get_attribute("href")
        plant.send("later", faulty(rng, size=10, last=440))
        expect(page.locator("#past li").first).to_contain_text("later: flow")
        assert page.locator("#past a:focus").get_attribute("href") == focused

        page.locator("#past-order").select_option("worst")
        expect(page.locator("#past li").first).to_contain_text("worst: flow")
        page.locator("#past a").first.click()
        expect(page.locator("#alarm-name")).to_have_text(f"Alarm {plant.raised('worst')[0]} on worst")
        start, end, duration, _ = page.locator("#alarm-facts dd").all_text_contents()
        assert re.fullmatch(r"2026-01-01 15:(39|40):00 GMT\+9", start)  # 400 minutes after midnight in UTC
        assert re.fullmatch(r"2026-01-01 1[678]:\d\d:00 GMT\+9: back to normal", end) and "minute" in duration
        expect(page.locator("#courses figcaption").first).to_contain_text(re.compile(r"flow read -1.* below the exp"))
        reading, expected = (
            opened.chart("#courses .chart", f"chart.data.find(trace => trace.name === '{name}')")
            for name in ("reading", "expected")
        )
        rows = (np.array(reading["x"]) - MIDNIGHT) / 60
        assert rows[0] < 250 and rows[-1] > 600
        np.testing.assert_allclose(reading["y"], worst[rows.astype(int), 0], atol=3)
        np.testing.assert_allclose(expected["y"], 30, atol=3)

        page.goto(f"{plant.url}alarms/{plant.raised('open')[0]}")
        expect(page.locator("#alarm-facts")).to_contain_text("it still stands")
        plant.send("open", sensors(rng, 300), first=700)
        expect(page.locator("#alarm-steps b")).to_contain_text(["raised", "cleared"])
        assert opened.chart("#courses .chart", X_RANGE)[1] > MIDNIGHT + 60 * 900  # it was followed on

        page.locator("#alarm-stream").click()
        expect(page.locator("#ranked b").first).to_have_text(MARKUP)
        page.locator("#ranked button", has_text="level").click()
        expect(page.locator("#history figcaption")).to_have_text("level")
        opened.assert_nothing_went_wrong(plant.url)
        assert plant.request("/alarms/999999")[0] == 404


def test_a_picture_zooms_by_mouse_and_by_touch(tmp_path, rng, visit):
    with running(tmp_path) as plant:
        plant.send("s", faulty(rng))
        address = f"{plant.url}alarms/{plant.raised('s')[0]}"
        for touch in (False, True):
            opened = visit(address, width=380 if touch else 1200, has_touch=touch, is_mobile=touch)
            page, whole = opened.page, np.ptp(opened.chart("#courses .chart", X_RANGE))
            frame = page.locator("#courses .nsewdrag").first.bounding_box()

            def at(share, frame=frame):
                return {"x": frame["x"] + share * frame["width"], "y": frame["y"] + 60}

            if touch:
                fingers = page.context.new_cdp_session(page)
                for kind, reach in (("touchStart", 0.1), ("touchMove", 0.25), ("touchMove", 0.4), ("touchEnd", 0)):
                    points = [at(0.5 - reach) | {"id": 0}, at(0.5 + reach) | {"id": 1}] if reach else []
                    fingers.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
            else:
                page.mouse.move(**at(0.25))
                page.mouse.down()
                page.mouse.move(**at(0.5), steps=3)
                page.mouse.up()
            while np.ptp(opened.chart("#courses .chart", X_RANGE)) > 0.3 * whole:
                page.wait_for_timeout(20)
            assert np.ptp(opened.chart("#courses .chart", X_RANGE)) == pytest.approx(whole / 4, rel=0.1)
            page.get_by_text("Show all", exact=True).first.click()
            assert np.ptp(opened.chart("#courses .chart", X_RANGE)) >= whole
            opened.assert_nothing_went_wrong(plant.url)


def test_the_buttons_act_with_the_operators_token(tmp_path, rng, visit):
    with running(tmp_path, {"operator_token": TOKEN, "token": READERS_TOKEN}) as plant:
        plant.send("s", faulty(rng, channel=1, size=5))
        plant.send("t", faulty(rng))
        reader = {"username": "anyone", "password": READERS_TOKEN}
        page = visit(f"{plant.url}alarms/{plant.raised('s')[0]}", width=380, http_credentials=reader).page

        def press(name, outcome):
            page.get_by_role("button", name=name, exact=True).press("Enter")
            expect(page.locator("#outcome")).to_contain_text(outcome)

        press("Acknowledge", "Give your name")
        page.get_by_label("Your name").fill("Night shift")
        page.get_by_label("Operator's token").fill(READERS_TOKEN)
        press("Acknowledge", "not the operator's token")
        page.get_by_label("Operator's token").fill(TOKEN)
        page.get_by_label("Note").fill(MARKUP)
        press("Acknowledge", "Acknowledged")
        expect(page.locator("#alarm-steps li").last).to_contain_text(f"by Night shift · “{MARKUP}”")
        expect(page.locator("#alarm-state")).to_have_text("acknowledged")
        expect(page.locator("#acknowledge")).to_be_focused()
        press("Shelve", "pages nobody for 8 hours")
        assert list(plant.status("s")["shelved"]) == [MARKUP]
        press("Unshelve", "may page again")
        press("It is always a fault", "never be adopted")
        page.goto(f"{plant.url}alarms/{plant.raised('t')[0]}")  # the name and the token are remembered
        expect(page.locator("#acting")).to_be_visible()
        press("It was normal", "normal from now on")
        expect(page.locator("#alarm-steps")).to_contain_text("taught")
        assert page.locator("img").count() == 0
    done = [event for event in journal(tmp_path) if event.get("operator") == "Night shift"]
    told = [event.get("command") or event.get("state") for event in done]
    wanted = ["acknowledged", "shelve", "unshelve", "rejected", "taught"]
    assert [word for word in told if word in wanted] == wanted


@pytest.mark.skipif(os.name == "nt", reason="the commands are run by a POSIX shell")
def test_without_the_token_it_is_read_only_and_its_commands_work_as_printed(tmp_path, rng, visit):
    name = "-it's [a] $HOME *"
    with running(tmp_path / "state") as plant:
        plant.send(name, faulty(rng, channel=1, size=5))
        [number] = plant.raised(name)
        request = json.dumps({"command": "acknowledge", "alarm": number, "by": "me"})
        assert plant.request("/page/act", request, **{"X-Operator-Token": ""})[0] == 405
        opened = visit(f"{plant.url}alarms/{number}")
        page = opened.page
        assert page.locator("#acting button, #acting input").count() == 0

        def run_as_printed(verb):
            code = page.locator("#commands code", has_text=f"ctl {verb} ")
            path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
            subprocess.run(code.text_content(), shell=True, check=True, cwd=tmp_path, env=os.environ | {"PATH": path})
            expect(code).to_have_count(0)

        page.locator("#commands code", has_text="ctl teach").click()
        selected = page.evaluate("getSelection().toString()")
        assert selected.startswith(f"rpstream ctl teach {number} --to tcp://127.0.0.1:")
        run_as_printed("acknowledge")
        run_as_printed("shelve")
        expect(page.locator("#shelved")).to_contain_text(f"{MARKUP} is shelved until")
        assert page.evaluate("getSelection().toString()") == selected
        run_as_printed("teach")
        opened.assert_nothing_went_wrong(plant.url)


class OtherSite(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()

    def log_message(self, *_):
        pass


def test_only_the_pages_own_requests_act(tmp_path, rng, visit):
    with running(tmp_path, {"operator_token": TOKEN}) as plant, HTTPServer(("127.0.0.1", 0), OtherSite) as other:
        plant.send("s", faulty(rng))
        request = json.dumps({"command": "acknowledge", "alarm": plant.raised("s")[0], "by": "me"})
        threading.Thread(target=other.serve_forever, args=(0.05,), daemon=True).start()
        page = visit(f"http://127.0.0.1:{other.server_port}/").page
        sending = """([url, body, token]) => Promise.allSettled(["cors", "no-cors"].map((mode) =>
            fetch(url, {method: "POST", mode, body, headers: {"X-Operator-Token": token}})))"""
        page.evaluate(sending, [f"{plant.url}page/act", request, TOKEN])
        page.close()
        other.shutdown()

        token = {"X-Operator-Token": TOKEN}
        for sender in ({"Origin": "http://other.example"}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}):
            assert plant.request("/page/act", request, **token, **sender)[0] == 403
        assert plant.request("/page/act", request)[0] == 403
        for bad in ("[", "[]", '{"command": []}', '{"command": "remove", "stream": "s", "by": "me"}'):
            assert plant.request("/page/act", bad, **token)[0] == 400
        assert not any(event.get("operator") for event in journal(tmp_path))
        assert plant.request("/page/act", request, **token, Origin=plant.url[:-1]) == (200, "Acknowledged.\n")


def test_the_operators_token_is_a_secret_of_its_own(tmp_path):
    (file := tmp_path / "token").write_text(f"{TOKEN}\n")
    assert local_config(tmp_path, web={"operator_token_file": str(file)}).web.operator_token == TOKEN
    for web, cause in (
        ({"token": TOKEN, "operator_token_file": str(file)}, "must differ"),
        ({"operator_token": "short"}, "at least 16"),
        ({"operator_token": TOKEN, "operator_token_file": str(file)}, "either"),
    ):
        with pytest.raises(InputError, match=cause) as refusal:
            local_config(tmp_path, web=web)
        assert TOKEN not in str(refusal.value)


def test_a_tile_tells_of_a_channel_that_has_gone_or_is_untested(tmp_path, rng):
    rows = sensors(rng, 400)
    rows[300:, 3], rows[:, 4] = np.nan, np.nan
    with running(tmp_path) as plant:
        plant.send("s", rows)
        assert plant.json("streams")["streams"][0][-1]["caution"] == f"gone: {SENSORS[3]}; not tested: {SENSORS[4]}"
