"""What every connection needs before it is made: an address, secrets, certificates and its library.

No error here repeats a URL or a value that may be a secret.
"""

import os
import re
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import SplitResult, urlsplit

from rpstream.errors import InputError, missing_extra
from rpstream.formats import read_config_text
from rpstream.service.config.settings import Access, Mqtt, Notify

PORTS = {"mqtt": 1883, "mqtts": 8883, "opc.tcp": 4840, "http": 80, "https": 443}
ENCRYPTED = ("mqtts", "https")
LARGEST_CERTIFICATE = 2**22  # bytes; a system's whole bundle of authorities is a twentieth of this


@dataclass(frozen=True)
class Server:
    """Where to connect, and as whom. Two are equal unless a reload must connect anew."""

    scheme: str
    host: str
    port: int
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = field(default=None, compare=False)
    tls_files: tuple[bytes, ...] = field(default=(), repr=False)

    @property
    def address(self) -> str:
        """All that may be shown."""
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


@contextmanager
def at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def need(module: str, purpose: str, extra: str) -> None:
    if find_spec(module) is None:
        raise InputError(missing_extra(purpose, extra))


def split_url(key: str, url: str, schemes: tuple[str, ...]) -> SplitResult:
    try:
        parts = urlsplit(url := url.strip())
        sound = parts.scheme in schemes and parts.port != 0 and bool((parts.hostname or "").encode("idna"))
    except ValueError:
        sound = False
    if not (sound and url.isprintable() and " " not in parts.netloc):
        raise InputError(f"{key} must look like {schemes[0]}://HOST:{PORTS[schemes[0]]}")
    return parts


def read_secret(table: Access, key: str, folder: Path) -> str | None:
    """The value that `KEY_env` or `KEY_file` leads to."""
    variable, file = getattr(table, f"{key}_env"), getattr(table, f"{key}_file")
    if variable and file:
        raise InputError(f"give either {key}_env or {key}_file")
    if variable:
        name = f" {variable}" if re.fullmatch("[A-Z][A-Z0-9_]*", variable) else ""  # else it may be the secret itself
        place, secret = f"{key}_env: the environment variable{name}", os.environ.get(variable)
        if secret is None:
            raise InputError(f"{place} is not set")
    elif file:
        if "://" in file:
            raise InputError(f"{key}_file must be the path of a file")
        with at(f"{key}_file"):
            place, secret = f"{key}_file: {file}", read_config_text(folder / file)
    else:
        return None
    if not (secret := secret.strip()) or not secret.isprintable():
        raise InputError(f"{place} must hold one line of text")
    return secret


def read_bytes(key: str, path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(LARGEST_CERTIFICATE)
    except OSError as error:
        raise InputError(f"{key}: {path}: {error.strerror}") from None


def server_of(parts: SplitResult, table: Access, folder: Path) -> Server:
    password = read_secret(table, "password", folder)
    if password and not table.user:
        raise InputError("a password needs a user")
    if (table.certificate is None) != (table.private_key is None):
        raise InputError("certificate and private_key go together")
    tls = _tls(parts.scheme, table, folder) if isinstance(table, Mqtt | Notify) else (None, ())
    return Server(parts.scheme, parts.hostname or "", parts.port or PORTS[parts.scheme], table.user, password, *tls)


def _tls(scheme: str, table: Mqtt | Notify, folder: Path) -> tuple[ssl.SSLContext | None, tuple[bytes, ...]]:
    paths = {key: folder / name for key in ("ca_file", "certificate", "private_key") if (name := getattr(table, key))}
    if scheme not in ENCRYPTED:
        if paths:
            raise InputError(f"{next(iter(paths))} needs {scheme}s://, as {scheme}:// is not encrypted")
        return None, ()
    contents = tuple(read_bytes(key, path) for key, path in paths.items())
    try:
        if "ca_file" not in paths:
            context = ssl.create_default_context()
        else:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            is_pem = b"-----BEGIN" in contents[0]
            context.load_verify_locations(cadata=contents[0].decode("ascii", "ignore") if is_pem else contents[0])
    except (ssl.SSLError, ValueError):
        raise InputError(f"ca_file: {paths['ca_file']} holds no certificate") from None
    if "certificate" in paths:
        try:
            context.load_cert_chain(paths["certificate"], paths["private_key"], password="")  # None would prompt
        except ssl.SSLError:
            raise InputError("certificate and private_key must be a pair, in PEM and with no passphrase") from None
    return context, contents
