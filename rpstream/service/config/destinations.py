"""The `[[notify]]` tables, checked and with their secrets read."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal
from urllib.parse import unquote

from rpstream.errors import InputError, one_of
from rpstream.events.event import Event
from rpstream.events.kinds import KINDS
from rpstream.service import log
from rpstream.service.config.access import Server, at, need, read_secret, server_of, split_url
from rpstream.service.config.settings import Access, Notify, Settings
from rpstream.service.names import checked_name, matches

Kind = Literal["webhook", "alertmanager", "mqtt", "apprise"]

# Programs and Alertmanager's routes that were set up before there were alarms depend on these.
EVIDENCE = ("incident", "shift", "flat", "silence", "dull", "clipped")
DEFAULT_KINDS = {"apprise": ("alarm",), "alertmanager": EVIDENCE} | dict.fromkeys(
    ("webhook", "mqtt"), ("alarm", *EVIDENCE)
)
ALERTS_PATH = "/api/v2/alerts"
DEFAULT_TOPIC = "rpstream/{kind}/{stream}"
# People paste these as their chat service shows them. An event's JSON would be refused there or, by the workflows of
# Slack and Teams, be taken and then fail unseen.
CHAT_WEBHOOK = re.compile(
    r"https://(hooks\.slack(-gov)?\.com/(services|workflows|triggers)|discord(app)?\.com/api/webhooks"
    r"|chat\.googleapis\.com"
    r"|[\w.-]+\.(logic\.azure\.\w+|(power|apps)platform\.[\w.]+)(:\d+)?(/[\w/]+)?/workflows/[\w-]+/triggers/manual)/",
    re.IGNORECASE,
)
OLDEST_APPRISE = (2, 4)  # 1.9 gives a mail password to a server whose certificate it has not checked


@dataclass(frozen=True)
class Target:
    name: str
    table: Notify = field(repr=False)
    kind: Kind
    url: str = field(repr=False)
    server: Server | None = None  # Apprise keeps its own
    token: str | None = field(default=None, repr=False)
    topic: str = ""

    @property
    def address(self) -> str:
        """All that may be shown. In Apprise's URLs even the host is often a token."""
        return self.server.address if self.server else f"{self.url.partition(':')[0]}://"

    @property
    def secrets(self) -> list[str | None]:
        return [self.url, self.token, self.server.password if self.server else None]

    def wants(self, event: Event) -> bool:
        is_chat = self.kind == "apprise"
        if is_chat and event.get("state") == "acknowledged":  # which needs nobody
            return False
        by_kind = event["kind"] in (self.table.kinds or DEFAULT_KINDS[self.kind])
        is_failure = not (self.table.kinds or is_chat) and bool(event.get("failed"))
        return (by_kind or is_failure) and matches(event["stream"], [self.table.match])


def targets(settings: Settings, folder: Path) -> list[Target]:
    found = []
    for index, table in enumerate(settings.notify):
        with at(name := f"notify[{index}]"):
            checked_name("match", table.match, 1024)
            if table.kinds == ():
                raise InputError('kinds is empty; for what needs a person, give ["alarm"]')
            for kind in table.kinds or ():
                one_of("each of kinds", kind, tuple(known for known in KINDS if known != "heartbeat"))
            found.append(_target(name, table, folder))
    return found


def _target(name: str, table: Notify, folder: Path) -> Target:
    secret_url = read_secret(table, "url", folder)
    if bool(secret_url) == bool(table.url):
        raise InputError("give one of url, url_env and url_file")
    url = (secret_url or table.url or "").strip()
    if not (start := re.match(r"([a-zA-Z][a-zA-Z0-9]{0,19})://", url)):
        raise InputError("the url must start with a scheme, such as https://, mqtt://, slack:// or mailto://")
    kind = _kind(start[1].lower(), url, table)
    if kind == "apprise":
        _check_for_apprise(url, table)
        return Target(name, table, kind, url)
    if table.digest_seconds is not None:
        raise InputError("digest_seconds is only for chat and mail")
    parts = split_url("the url", url, ("mqtt", "mqtts") if kind == "mqtt" else ("http", "https"))
    server, token = server_of(parts, table, folder), read_secret(table, "token", folder)
    if parts.username and not server.user:
        server = replace(server, user=unquote(parts.username), password=parts.password and unquote(parts.password))
    if token and (kind == "mqtt" or server.user or not token.isascii()):
        raise InputError("a token is ASCII text, for an http(s) url with no user")
    if kind != "mqtt":
        return Target(name, table, kind, url, server, token)
    need("paho", "MQTT", "mqtt")
    topic = unquote(parts.path).removeprefix("/") or DEFAULT_TOPIC
    if "#" in url or parts.query or re.search(r"[+#{}\0]", re.sub(r"\{(kind|stream)\}", "", topic)):
        raise InputError("the url's path is the topic: it may hold {kind} and {stream}, and no +, # or ?")
    return Target(name, table, kind, url, server, topic=topic)


def _kind(scheme: str, url: str, table: Notify) -> Kind:
    if scheme in ("http", "https"):
        if table.format == "text" or (table.format is None and CHAT_WEBHOOK.match(url)):
            return "apprise"
        is_alertmanager = table.format == "alertmanager" or (table.format is None and url.endswith(ALERTS_PATH))
        return "alertmanager" if is_alertmanager else "webhook"
    is_mqtt = scheme in ("mqtt", "mqtts")
    if table.format not in (None, "json" if is_mqtt else "text"):
        raise InputError(f'format = "{table.format}" does not go with {scheme}://')
    return "mqtt" if is_mqtt else "apprise"


def _check_for_apprise(url: str, table: Notify) -> None:
    need("apprise", "Chat and mail", "notify")
    import apprise

    if tuple(map(int, re.findall(r"\d+", apprise.__version__)[:2])) < OLDEST_APPRISE:
        raise InputError(f"Apprise {apprise.__version__} is too old to be safe; run `pip install --upgrade apprise`")
    for key in (*Access.__struct_fields__, "token_env", "token_file", "ca_file"):
        if getattr(table, key):
            raise InputError(f"{key} is not for chat and mail, where the url holds it all; use url_env or url_file")
    log.mute("apprise")
    if apprise.Apprise.instantiate(url) is None:
        scheme = url.partition(":")[0]
        raise InputError(f"Apprise cannot use this {scheme}:// url; its documentation gives each service's form")
