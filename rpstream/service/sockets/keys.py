"""CURVE keys, in ZeroMQ's certificate files."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.utils import z85

from rpstream.errors import InputError
from rpstream.formats import read_config_text


class KeyPair(NamedTuple):
    public: bytes
    secret: bytes

    def __repr__(self) -> str:
        return f"KeyPair({self.public!r}, ...)"


def write_keys(name: Path) -> tuple[Path, Path]:
    """Write NAME.key, and NAME.key_secret that only its owner may read. Neither may exist."""
    public_path, secret_path = Path(f"{name}.key"), Path(f"{name}.key_secret")
    for path in (secret_path, public_path):
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and a key is never overwritten")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    name.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    shared = f'metadata\ncurve\n    public-key = "{public}"\n'
    _create(secret_path, 0o600, f'# A secret CURVE key. Keep it to yourself.\n{shared}    secret-key = "{secret}"\n')
    _create(public_path, 0o644, f"# A public CURVE key.\n{shared}")
    return public_path, secret_path


def read_public_key(path: str | os.PathLike[str]) -> bytes:
    return _key("public", read_config_text(path), path)


def read_key_pair(path: str | os.PathLike[str]) -> KeyPair:
    secret = _key("secret", read_config_text(path), path)
    if os.name == "posix" and Path(path).stat().st_mode & 0o007:
        raise InputError(f"{path}: every user can open this secret key; run chmod 600 on it")
    return KeyPair(zmq.curve_public(secret), secret)


def _create(path: Path, mode: int, text: str) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w", encoding="ascii") as file:
        file.write(text)


def _key(part: str, text: str, path: str | os.PathLike[str]) -> bytes:
    match = re.search(rf"""^\s*{part}-key\s*=\s*["']([!-~]{{40}})["']""", text, re.MULTILINE)
    key = match[1].encode() if match else b""
    if not key or not set(key) <= set(z85.Z85CHARS) or not _fits_32_bytes(key):
        suffix = ".key_secret" if part == "secret" else ".key"
        raise InputError(f"{path}: it holds no {part} key; give the {suffix} file from `rpstream keygen`")
    return key


def _fits_32_bytes(key: bytes) -> bool:
    groups = (key[start : start + 5] for start in range(0, len(key), 5))
    return all(sum(z85.Z85MAP[c] * 85**power for power, c in enumerate(group[::-1])) < 2**32 for group in groups)
