"""Reading a configuration, and checking all of it before anything starts or changes."""

import os
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msgspec.structs import asdict

from rpstream.errors import InputError
from rpstream.formats import read_config_text
from rpstream.service.config.access import at
from rpstream.service.config.destinations import Target, targets
from rpstream.service.config.profile import Profile
from rpstream.service.config.settings import KEYS, Feed, Security, Settings, StreamSettings
from rpstream.service.config.sources import MqttSource, OpcuaSource, mqtt_sources, opcua_sources
from rpstream.service.names import checked_name, matches
from rpstream.service.observer import WebConfig
from rpstream.service.sockets.endpoints import checked_endpoint, checked_peer, is_local
from rpstream.service.sockets.keys import KeyPair, read_key_pair, read_public_key
from rpstream.service.validation import checked_dtype, convert

ROLES = ("producers", "listeners", "operators")
ANY_PORT = "tcp://127.0.0.1:*"


@dataclass(frozen=True)
class Config:
    settings: Settings
    path: Path | None  # the file to reload
    folder: Path  # where relative paths start
    binds: dict[str, str]  # by key, such as "alerts.replay" or "input[0].bind"
    connects: dict[str, str]
    web: WebConfig | None
    profiles: list[tuple[str, Profile]]  # the last pattern matches every name
    server_keys: KeyPair | None
    allowed: dict[str, frozenset[bytes]]  # public keys by role
    mqtt: list[MqttSource]
    opcua: list[OpcuaSource]
    notify: list[Target]

    @property
    def state_dir(self) -> Path:
        return self.folder / self.settings.state_dir

    def profile(self, stream: str) -> Profile:
        return next(profile for pattern, profile in self.profiles if matches(stream, [pattern]))

    def fixed_while_running(self) -> dict[str, Any]:
        return {
            "state_dir": self.state_dir,
            "workers": self.settings.workers,
            **self.binds,
            "input": self.settings.input,
            "web": self.web,
            "limits.message_bytes": self.settings.limits.message_bytes,
            "security.secret_key": self.server_keys,
        }


def load_config(path: str | os.PathLike[str]) -> Config:
    text, file = read_config_text(path), Path(path).absolute()
    with at(str(path)):
        return make_config(_parse(text), file.parent, file)


def load_targets(path: str | os.PathLike[str]) -> list[Target]:
    """Only the destinations, so that trying them needs neither the inputs' secrets nor the fitting of references."""
    text = read_config_text(path)
    with at(str(path)):
        return targets(convert(_parse(text), Settings, KEYS), Path(path).absolute().parent)


def local_config(state_dir: str | os.PathLike[str], **sections: Any) -> Config:
    """Every socket on a free loopback port. `sections` are as in the file, such as `web={"bind": "127.0.0.1:0"}`."""
    sockets = {"ingest": {"bind": ANY_PORT}, "alerts": {"bind": ANY_PORT, "replay": ANY_PORT}}
    return make_config({"state_dir": str(state_dir), **sockets, "control": {"bind": ANY_PORT}, **sections}, Path.cwd())


def make_config(content: dict[str, Any], folder: Path, path: Path | None = None) -> Config:
    settings = convert(content, Settings, KEYS)
    if (folder / settings.state_dir).is_file():
        raise InputError(f"state_dir: {folder / settings.state_dir} is a file, not a folder")
    for index, source in enumerate(settings.input):
        with at(f"input[{index}]"):
            _check_input(source, settings.limits.name_length)
    _check_fed_streams(settings)
    server_keys, allowed = _keys(settings.security, folder)
    connects = {f"input[{index}].connect": source.connect for index, source in enumerate(settings.input)}
    return Config(
        settings,
        path,
        folder,
        _binds(settings, folder),
        {key: checked_peer(key, endpoint) for key, endpoint in _endpoints(connects, folder).items()},
        _web(settings.web, folder),
        _profiles(settings, folder),
        server_keys,
        allowed,
        mqtt_sources(settings, folder),
        opcua_sources(settings, folder),
        targets(settings, folder),
    )


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        hint = "; write a path with backslashes in 'single quotes'" if "\\" in line else ""
        hint = hint or "; use straight quotes" * bool(re.search("[\u2018\u2019\u201c\u201d]", line))
        raise InputError(f"not valid TOML: {error}{hint}") from None


def _endpoints(given: dict[str, str | None], folder: Path) -> dict[str, str]:
    def anchored(endpoint: str) -> str:
        return f"ipc://{folder / endpoint[6:]}" if endpoint.startswith("ipc://") and endpoint[6:] else endpoint

    return {key: checked_endpoint(key, anchored(endpoint)) for key, endpoint in given.items() if endpoint is not None}


def _binds(settings: Settings, folder: Path) -> dict[str, str]:
    given = {
        "ingest.bind": settings.ingest.bind,
        "alerts.bind": settings.alerts.bind,
        "alerts.replay": settings.alerts.replay,
        "control.bind": settings.control.bind if settings.control else None,
        **{f"input[{index}].bind": source.bind for index, source in enumerate(settings.input)},
    }
    binds, owners = _endpoints(given, folder), dict[str, str]()
    for key, endpoint in binds.items():
        if not (is_local(endpoint) or settings.security.secret_key or settings.security.insecure):
            raise InputError(
                f"{key}: {endpoint} is beyond loopback; under [security], give a secret_key and the clients' keys, "
                "or insecure = true"
            )
        if owners.setdefault(endpoint, key) != key and not endpoint.endswith((":*", ":0")):
            raise InputError(f"{key}: {endpoint} is already {owners[endpoint]}")
    return binds


def _check_input(source: Feed, name_length: int) -> None:
    if (source.connect is None) == (source.bind is None):
        raise InputError("give either connect or bind")
    if source.topic and source.socket != "sub":
        raise InputError('topic needs socket = "sub"')
    if "\xa0" in source.topic:
        raise InputError("topic holds a no-break space; type a plain one")
    if source.stream is not None:
        checked_name("stream", source.stream, name_length)
    if source.dtype is not None:
        checked_dtype(source.dtype)
        if source.stream is None:
            raise InputError("dtype needs a stream, because bare numbers name none")


def _check_fed_streams(settings: Settings) -> None:
    """The store keeps one source's position for each stream."""
    fed: dict[str, str] = {}
    for section in ("follow", "mqtt", "opcua"):
        for index, table in enumerate(getattr(settings, section)):
            with at(place := f"{section}[{index}]"):
                checked_name("stream", table.stream, settings.limits.name_length)
                if (first := fed.setdefault(table.stream, place)) != place:
                    feed = "follows a path" if first.startswith("follow") else f"gets its rows from {first}"
                    raise InputError(f"the stream {table.stream!r} already {feed}")


def _keys(security: Security, folder: Path) -> tuple[KeyPair | None, dict[str, frozenset[bytes]]]:
    allowed = {}
    for role in ROLES:
        with at(f"security.{role}"):
            allowed[role] = frozenset(read_public_key(folder / name) for name in getattr(security, role))
    if security.secret_key is None:
        if any(allowed.values()):
            raise InputError("security.secret_key is missing, and without it the clients' keys would not be checked")
        return None, allowed
    if security.insecure:
        raise InputError("security.insecure cannot go with a secret_key")
    if not any(allowed.values()):
        raise InputError("security.secret_key needs the allowed keys: list producers, listeners or operators")
    with at("security.secret_key"):
        return read_key_pair(folder / security.secret_key), allowed


def _web(web: WebConfig | None, folder: Path) -> WebConfig | None:
    for key in ("token", "operator_token"):
        if web and (file := getattr(web, f"{key}_file")) is not None:
            with at(f"web.{key}_file"):
                if getattr(web, key) is not None or "\0" in file:
                    raise InputError(f"give either a {key} or the path of a {key}_file")
                read: dict[str, Any] = {key: read_config_text(folder / file).strip()}
                web = WebConfig(**asdict(web) | read)
    return web


def _profiles(settings: Settings, folder: Path) -> list[tuple[str, Profile]]:
    with at("defaults"):
        otherwise = Profile.of(settings.defaults, StreamSettings(), folder)
    profiles = []
    for index, rule in enumerate(settings.streams):
        with at(f"streams[{index}] (match = {rule.match!r})"):
            checked_name("match", rule.match, 1024)  # or it could never match
            profiles.append((rule.match, Profile.of(settings.defaults, rule, folder)))
    return [*profiles, ("*", otherwise)]
