"""A model, and a running batch, as JSON. Arrays are little-endian and in base 64.

A change to the fields of a class in `_KINDS` needs a new VERSION, a reader for the last one, and a fixture.
"""

import json
from base64 import b64decode, b64encode
from dataclasses import fields, is_dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from rpstream.batches.alignment import Aligner
from rpstream.batches.course import Course, Position
from rpstream.batches.covariance import Covariance
from rpstream.batches.model import BatchModel
from rpstream.batches.running import Culprit, Finding, RunningBatch
from rpstream.batches.trajectory import Trajectory
from rpstream.errors import InputError

VERSION = 1
_KINDS = {
    "model": BatchModel,
    "course": Course,
    "trajectory": Trajectory,
    "aligner": Aligner,
    "covariance": Covariance,
    "running": RunningBatch,
    "position": Position,
    "finding": Finding,
    "culprit": Culprit,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}
_TYPES = {"f": "<f8", "i": "<i8"}


def dumps(thing: BatchModel | RunningBatch) -> str:
    return json.dumps({"version": VERSION, "content": _written(thing)}, separators=(",", ":"))


def loads(text: str) -> Any:
    try:
        stored = json.loads(text)
        if stored["version"] <= VERSION:
            return _read(stored["content"])
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(f"the stored batches are damaged: {error}") from None
    raise InputError(f"batches stored in version {stored['version']} need a newer rpstream")


@lru_cache(maxsize=16)
def model_in(text: str) -> BatchModel:
    """A model never changes, so every stream with the same good batches shares one."""
    return loads(text)


def _written(thing: Any) -> Any:
    if isinstance(thing, np.ndarray):
        content = b64encode(thing.astype(_TYPES[thing.dtype.kind]).tobytes()).decode()
        return {"kind": thing.dtype.kind, "shape": thing.shape, "content": content}
    if is_dataclass(thing):
        return {"kind": _NAMES[type(thing)]} | {
            part.name: _written(getattr(thing, part.name)) for part in fields(thing)
        }
    return list(map(_written, thing)) if isinstance(thing, list) else thing


def _read(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return list(map(_read, stored)) if isinstance(stored, list) else stored
    if (kind := stored.pop("kind")) in _TYPES:
        return np.frombuffer(b64decode(stored["content"]), _TYPES[kind]).reshape(stored["shape"]).copy()
    return _KINDS[kind](**{name: _read(part) for name, part in stored.items()})
