import email
import email.policy
import json
import re
import socket
import threading
from contextlib import closing, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpstream import InputError
from rpstream.cli.daemon.notify import wording
from rpstream.events.event import make_event
from rpstream.service.config import local_config
from rpstream.service.outputs.destination import Refused, Surroundings, Unavailable
from rpstream.service.outputs.digest import Room, compose
from rpstream.service.outputs.running import make_destination
from tests.service.harness import Process, eventually, frames, journal, noise, run, serving
from tests.service.plant import HOST, reaches

FAULT = noise(400, faults=range(300, 304))
ODD = "<!channel> <b>@all</b> [x](y)"


def incident(number, stream="s", channel="flow"):
    moved = {"channels": [{"channel": channel, "deviation": -12.0}], "peak": 3.0, "peak_row": 7, "reasons": ["channel"]}
    return make_event("incident", stream, 0, id=number, state="opened", first_row=7, last_row=9, outliers=3, **moved)


def send(url, events):
    [target] = local_config("unused", notify=[{"url": url}]).notify
    with closing(make_destination(target, Surroundings(wording), {})) as destination:
        destination.send(events)


@pytest.fixture
def mailbox(port):
    pytest.importorskip("apprise")

    class Mailbox(list):
        url = f"mailto://{HOST}:{port}?from=rpstream@example.com&to=shift@example.com"

        async def handle_RCPT(self, _server, _session, envelope, address, _options):
            envelope.rcpt_tos.append(address)
            return "550 No such user" if address.startswith("gone") else "250 OK"

        async def handle_DATA(self, _server, _session, envelope):
            self.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    mailbox = Mailbox()
    server = pytest.importorskip("aiosmtpd.controller").Controller(mailbox, HOST, port, ready_timeout=120)
    server.start()
    yield mailbox
    server.stop()


def test_a_fault_becomes_a_mail_that_says_what_moved(tmp_path, mailbox):
    with Process(tmp_path, f"[[notify]]\nurl = '{mailbox.url}'\nkinds = ['incident']\ndigest_seconds = 0") as daemon:
        daemon.start().ask(frames("boiler", 0, FAULT[:304], channels=["a", "flow", *"cdefgh"]))
        [mail] = eventually(lambda: mailbox)
    text = " ".join(mail.get_body(["plain"]).get_content().split())
    assert mail["Subject"] == "rpstream: boiler: incident opened"
    assert "boiler, 20" in text and "since row 300" in text and "flow, high by" in text


def test_names_stay_text_in_a_mail(mailbox):
    send(mailbox.url, [incident(1, "s\r\nBcc: x@example.com", ODD)])
    [mail] = mailbox
    assert mail["Bcc"] is None and "\n" not in mail["Subject"]
    assert ODD in mail.get_body(["plain"]).get_content()
    assert not any("<b>" in part.get_content() for part in mail.walk() if part.get_content_type() == "text/html")


def test_one_wrong_address_does_not_send_the_others_a_mail_for_ever(mailbox):
    with pytest.raises(Refused, match="some of the recipients"):
        send(f"{mailbox.url},gone@example.com", [incident(1)])
    assert len(mailbox) == 1
    with pytest.raises(Unavailable):
        send(mailbox.url.replace("shift", "gone"), [incident(1)])


def test_a_sentence_that_a_chat_refuses_blocks_no_other(tmp_path, hook):
    pytest.importorskip("apprise")
    hook.answer = lambda message: 400 if "odd" in message["message"] else 200
    tables = [{"url": f"json://{HOST}:{hook.start().port}", "digest_seconds": 0, "kinds": ["incident"]}]
    with serving(tmp_path, notify=tables) as peer:
        peer.feed("odd", FAULT[:304])
        peer.feed("even", FAULT[:304])
        reaches(peer, "notify[0]", passed=1, dropped=1, backlog=0)


def test_names_mention_nobody_in_a_chat(hook):
    pytest.importorskip("apprise")
    send(f"mmost://{HOST}:{hook.start().port}/token", [incident(1, "@here", ODD)])
    [message] = hook.taken
    assert "channel" in message["text"] and not any(sign in message["text"] for sign in ("<", ">", "@", "]("))


def test_a_storm_is_a_digest_and_a_failure_is_retried(tmp_path, hook):
    pytest.importorskip("apprise")
    tables = [{"url": f"json://{HOST}:{hook.start().port}/path-secret", "digest_seconds": 0, "kinds": ["incident"]}]
    hook.answer = lambda _: 503
    with serving(tmp_path, notify=tables) as peer:
        for number in range(12):
            peer.feed(f"pump-{number}", FAULT, batch=400)
        count = len(journal(tmp_path, "incident"))
        status = reaches(peer, "notify[0]", state="down", backlog=count)
        assert "503" in status["error"] and "secret" not in str(status)
    hook.answer = lambda _: 200
    with serving(tmp_path, notify=tables) as peer:
        reaches(peer, "notify[0]", passed=count)
    [digest] = hook.taken
    assert digest["title"].startswith("rpstream: 12 streams: incident opened (12)")
    assert "pump-0" in digest["message"] and "more. To see all" in digest["message"] and len(digest["message"]) < 2000


def test_events_reach_a_broker_that_was_down(tmp_path, broker):
    from rpstream.service.broker import Broker

    with serving(tmp_path / "state", notify=[{"url": broker.url, "kinds": ["incident"]}]) as peer:
        peer.feed("tank #2", FAULT)
        reaches(peer, "notify[0]", state="down", backlog=2)
    broker.start()
    with Broker(peer.daemon.config.notify[0].server, "reader", lasting=False) as reader:
        reader.subscribe("rpstream/#")
        heard = []
        with serving(tmp_path / "state", notify=[{"url": broker.url, "kinds": ["incident"]}]):
            eventually(lambda: heard.extend(reader.receive(0.1)) or len(heard) == 2)
    assert [json.loads(message.payload) for message in heard] == journal(tmp_path / "state", "incident")
    assert heard[0].topic == "rpstream/incident/tank %232"


@pytest.mark.parametrize(
    "url",
    [
        "https://hooks.slack.com/triggers/T1/2/c3",
        "https://hooks.slack.com/workflows/T1/F2/3/c4",
        "https://prod-1.westeurope.logic.azure.com:443/workflows/a1/triggers/manual/paths/invoke?api-version=1&sig=b",
        "https://a.b.environment.api.powerplatform.com:443/powerautomate/automations/direct/workflows/a1/triggers/manual"
        "/paths/invoke?api-version=1&sig=b",
    ],
)
def test_a_pasted_workflow_gets_sentences_unless_json_is_asked_for(url):
    pytest.importorskip("apprise")
    targets = local_config("unused", notify=[{"url": url}, {"url": url, "format": "json"}]).notify
    assert [target.kind for target in targets] == ["apprise", "webhook"]


def test_an_apprise_that_checks_no_mail_server_is_refused(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("apprise"), "__version__", "1.9.0")
    with pytest.raises(InputError, match="upgrade apprise"):
        local_config("unused", notify=[{"url": f"json://{HOST}"}])


@given(st.integers(1, 40), st.integers(140, 3000), st.sampled_from([0, 20, 250]), st.integers(1, 50), st.booleans())
def test_a_digest_fits_its_service_and_counts_what_it_leaves_out(count, most, longest_title, lines, is_shared):
    events = [incident(number, f"pump-{number}", "x" * 9 * number) for number in range(1, count + 1)]
    title, body = compose(events, wording, Room(most, longest_title, lines, is_shared))
    assert len(title) <= longest_title and len(body) + is_shared * len(title) <= most and body.count("\n") < lines
    more = re.search(r"And (\d+) more", body)
    assert body.startswith("pump-1,") and body.count("pump-") + (int(more[1]) if more else 0) == count


def test_a_service_s_own_limit_is_kept(hook, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("apprise.plugins.custom_json").NotifyJSON, "body_maxlen", 400)
    send(f"json://{HOST}:{hook.start().port}", [incident(number) for number in range(1, 30)])
    [digest] = hook.taken
    assert len(digest["message"]) <= 400 and digest["message"].endswith("--since 0")


@pytest.mark.parametrize("scheme", ["http", "json"])
def test_an_answer_that_comes_a_byte_at_a_time_is_given_up_on(monkeypatch, scheme):
    pytest.importorskip("apprise")
    monkeypatch.setattr("rpstream.service.outputs.webhook.TIMEOUT_SECONDS", 0.3)
    monkeypatch.setattr("rpstream.service.outputs.chat.SENDING_SECONDS", 0.3)
    over = threading.Event()

    def trickle():
        with suppress(OSError), server.accept()[0] as client:
            client.sendall(b"HTTP/1.1 200 OK\r\nX-Slow: ")
            while not over.wait(0.05):
                client.sendall(b"x")

    with socket.create_server((HOST, 0)) as server:
        threading.Thread(target=trickle, daemon=True).start()
        with pytest.raises((TimeoutError, Unavailable)):
            send(f"{scheme}://{HOST}:{server.getsockname()[1]}", [incident(1)])
        over.set()


def test_the_command_tries_each_destination(tmp_path, hook, mailbox, broker):
    urls = [hook.start().url, mailbox.url, f"mqtt://ann:hush-hush@{HOST}:{broker.port}"]
    (tmp_path / "c.toml").write_text("state_dir = 's'\n" + "".join(f"[[notify]]\nurl = '{url}'\n" for url in urls))
    result = run("notify", "--config", tmp_path / "c.toml")
    assert result.returncode == 1 and result.stdout.count("took the test") == 2 and not result.stderr
    assert f"notify[2] {broker.url} failed: Connection refused" in result.stdout and "hush" not in result.stdout
    assert hook.taken[0]["kind"] == "test" and "test" in mailbox[0]["Subject"] and not (tmp_path / "s").exists()
