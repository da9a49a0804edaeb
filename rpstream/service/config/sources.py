"""The `[[mqtt]]` and `[[opcua]]` tables, checked and with their secrets read."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from rpstream.errors import InputError
from rpstream.service.config.access import Server, at, need, read_bytes, server_of, split_url
from rpstream.service.config.settings import Limits, Mqtt, Opcua, Settings
from rpstream.service.names import checked_name

LONGEST_TOPIC = 65_535  # bytes, by the MQTT standard
NODE_ID = re.compile(r"(?:ns=([0-9]{1,5});|nsu=([^;]+);)?(i=[0-9]{1,10}|[sgb]=.+)")


@dataclass(frozen=True)
class MqttSource:
    name: str
    table: Mqtt
    server: Server


@dataclass(frozen=True)
class Identity:
    """What OPC UA encrypts with, all in DER."""

    application_uri: str
    certificate: bytes
    private_key: bytes = field(repr=False)
    server_certificate: bytes


@dataclass(frozen=True)
class OpcuaSource:
    name: str
    table: Opcua
    server: Server
    identity: Identity | None


def mqtt_sources(settings: Settings, folder: Path) -> list[MqttSource]:
    sources: list[MqttSource] = []
    for index, table in enumerate(settings.mqtt):
        with at(name := f"mqtt[{index}]"):
            need("paho", "MQTT", "mqtt")
            parts = split_url("broker", table.broker, ("mqtt", "mqtts"))
            _refuse_login("broker", table.broker)
            if parts.path.strip("/") or parts.query or parts.fragment:
                raise InputError("broker must end with its host or port; the topic has a key of its own")
            _check_filter(table.topic)
            if table.hold is not None and table.hold < (table.every or float("inf")):
                raise InputError("hold needs every, and must be at least as long")
            server = server_of(parts, table, folder)
            taken = [(other.table.client_id, other.server.address) for other in sources]
            if table.client_id and (table.client_id, server.address) in taken:
                raise InputError("another table has this client_id, and the broker would drop each for the other")
            sources.append(MqttSource(name, table, server))
    return sources


def opcua_sources(settings: Settings, folder: Path) -> list[OpcuaSource]:
    sources = []
    for index, table in enumerate(settings.opcua):
        with at(name := f"opcua[{index}]"):
            need("asyncua", "OPC UA", "opcua")
            parts = split_url("endpoint", table.endpoint, ("opc.tcp",))
            _refuse_login("endpoint", table.endpoint)
            _check_nodes(table, settings.limits)
            sources.append(OpcuaSource(name, table, server_of(parts, table, folder), _identity(table, folder)))
    return sources


def _refuse_login(key: str, url: str) -> None:
    if "@" in url:
        raise InputError(f"{key} must hold no user or password; give user, and password_env or password_file")


def _check_filter(topic: str) -> None:
    levels = topic.split("/")
    if topic != topic.strip() or not topic.isprintable() or len(topic.encode()) > LONGEST_TOPIC:
        raise InputError(f"topic must be printable text with no space at either end, not {topic[:80]!r}")
    if "#" in levels[:-1] or any(len(level) > 1 and {"+", "#"} & set(level) for level in levels):
        raise InputError(f"topic: + and # must each be a whole level, and # the last, unlike in {topic[:80]!r}")
    if "*" in levels:
        raise InputError("topic: MQTT's wildcards are + for one level and # for the rest, not *")


def _check_nodes(table: Opcua, limits: Limits) -> None:
    from asyncua import ua

    if not 0 < len(table.nodes) <= limits.channels:
        raise InputError(f"nodes must name from 1 to limits.channels = {limits.channels} nodes")
    for channel, node in table.nodes.items():
        checked_name("a channel's name", channel, limits.name_length)
        if isinstance(node, dict):
            raise InputError(f"nodes: put a channel's name that has a dot, as after {channel!r}, in quotes")
        try:
            if not (found := NODE_ID.fullmatch(node)) or int(found[1] or 0) >= 2**16 or not node.isprintable():
                raise ValueError
            ua.NodeId.from_string(found[3]).to_binary()
        except Exception:  # each kind of identifier fails in its own way
            raise InputError(f'nodes.{channel} must look like "ns=2;s=Flow" or "ns=3;i=1001", not {node!r}') from None


def _identity(table: Opcua, folder: Path) -> Identity | None:
    from cryptography import x509
    from cryptography.hazmat.primitives import serialization as form

    if not (table.certificate and table.private_key and table.server_certificate):
        if table.certificate or table.server_certificate or table.policy:
            raise InputError("encryption needs all of certificate, private_key and server_certificate")
        return None

    def load_certificate(key: str, name: str) -> x509.Certificate:
        content = read_bytes(key, folder / name)
        load = x509.load_pem_x509_certificate if b"-----BEGIN" in content else x509.load_der_x509_certificate
        try:
            return load(content)
        except ValueError:
            raise InputError(f"{key}: {folder / name} is not a certificate in PEM or DER") from None

    own = load_certificate("certificate", table.certificate)
    servers = load_certificate("server_certificate", table.server_certificate)
    content = read_bytes("private_key", folder / table.private_key)
    try:
        key = (form.load_pem_private_key if b"-----BEGIN" in content else form.load_der_private_key)(content, None)
    except (ValueError, TypeError):
        raise InputError("private_key must be a key in PEM or DER, with no passphrase") from None
    if key.public_key() != own.public_key():
        raise InputError("private_key is not the key of certificate")
    try:
        names = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (x509.ExtensionNotFound, IndexError):
        raise InputError("certificate needs a subjectAltName with a URI, which names the application") from None
    der = form.Encoding.DER
    secret = key.private_bytes(der, form.PrivateFormat.PKCS8, form.NoEncryption())
    return Identity(uri, own.public_bytes(der), secret, servers.public_bytes(der))
