"""Princeton SPE, through imageio. Each row of the sensor, in each frame, is a row."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, cast
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from rpstream.formats.job import Job
from rpstream.formats.readers.instruments.measurement import Measurement, choose, moments, require, whole_size
from rpstream.formats.records import Block, Floats

# Places in the header of what the library does not give.
_MARK_AT, _MARK = 2996, b"\x67\x45\x23\x01"
_VERSION_AT, _FRAMES_AT, _CALIBRATION_AT, _DATA_AT = 1992, 1446, 3263, 4100
_WAVELENGTH = "Wavelength (nm)"


def recognises(head: bytes) -> bool:
    if len(head) < _MARK_AT + len(_MARK):
        return False
    (version,), (frames,) = struct.unpack_from("<f", head, _VERSION_AT), struct.unpack_from("<i", head, _FRAMES_AT)
    is_unmarked_one = 1 <= version <= 3 and 0 < frames < 2**24 and head[109] == 0 and 2 * head.count(0) > len(head)
    return head.startswith(_MARK, _MARK_AT) or is_unmarked_one


def read(path: Path, job: Job) -> Iterator[Block]:
    from imageio.plugins.spe import SpePlugin
    from imageio.v3 import imopen

    size = whole_size(path)
    with path.open("rb") as file, imopen(file, "r", plugin=SpePlugin, check_filesize=False) as spe:
        shape, kind = spe.properties().shape, spe.properties().dtype
        settings = cast(Any, spe).metadata(sdt_control=False)
        if "__xml" in settings:
            measurement, note = _from_lightfield(_parsed(settings["__xml"]), path, kind, job)
        else:
            require(size, _DATA_AT + int(np.prod(shape, dtype=object)) * kind.itemsize)
            file.seek(_CALIBRATION_AT)
            axis = _polynomial_axis(np.frombuffer(file.read(48), "<f8"), shape[2])
            measurement, note = _frames(spe.read(), axis, _winspec_start(settings)), ""
    yield from measurement.blocks(job, note)


def _frames(frames: NDArray[Any], axis: Floats | None, start: datetime | None) -> Measurement:
    count, height, width = frames.shape
    labels = [
        f"frame {frame + 1}" + (f", row {row + 1}" if height > 1 else "") for frame, row in np.ndindex(count, height)
    ]
    times = moments(start, [0] * len(labels))
    return Measurement(frames.reshape(-1, width), axis, None if axis is None else _WAVELENGTH, None, times, labels)


def _polynomial_axis(coefficients: Floats, width: int) -> Floats | None:
    """An uncalibrated file has none, or the pixel's own number."""
    with np.errstate(all="ignore"):
        axis: Any = np.polynomial.polynomial.polyval(np.arange(1, width + 1), coefficients)
        is_sound = np.isfinite(axis).all() and abs(np.sign(np.diff(axis)).sum()) == width - 1
    return axis if is_sound and coefficients[0] else None


def _winspec_start(settings: dict[str, Any]) -> datetime | None:
    from imageio.plugins.spe import SDTControlSpec

    return SDTControlSpec.get_datetime(settings["date"], settings["time_local"])


def _parsed(footer: bytes) -> ElementTree.Element:
    if b"<!ENTITY" in footer or b"<SpeFormat" not in footer[:200]:
        raise ValueError("its footer is missing")
    return ElementTree.fromstring(footer.rstrip(b"\0"))


def _from_lightfield(footer: ElementTree.Element, path: Path, kind: np.dtype[Any], job: Job) -> tuple[Measurement, str]:
    """imageio takes frames to follow each other directly. Time stamps and further regions lie between them."""
    frame = footer.findall("{*}DataFormat/{*}DataBlock")[0]
    regions = {str(number): region for number, region in enumerate(frame.findall("{*}DataBlock"), 1)}
    name, note = choose(list(regions), "region", job)
    count, stride = int(frame.attrib["count"]), int(frame.attrib["stride"])
    height, width = int(regions[name].attrib["height"]), int(regions[name].attrib["width"])
    offset = sum(int(region.attrib["stride"]) for region in list(regions.values())[: int(name) - 1])
    require(path.stat().st_size, _DATA_AT + count * stride)
    require(stride, offset + max(1, height) * max(1, width) * kind.itemsize)
    strides = (stride, width * kind.itemsize, kind.itemsize)
    frames = np.ndarray((count, height, width), kind, path.read_bytes(), _DATA_AT + offset, strides)
    start = None
    with suppress(ValueError, IndexError, KeyError):
        start = datetime.fromisoformat(footer.findall(".//{*}Origin")[0].attrib["created"])
    return _frames(frames, _wavelengths(footer, regions[name], width), start), note


def _wavelengths(footer: ElementTree.Element, region: ElementTree.Element, width: int) -> Floats | None:
    """The footer lists them for the whole sensor, of which a region is a part, perhaps binned."""
    mapping = "{*}Calibrations/{*}WavelengthMapping/{*}Wavelength"
    text = footer.findtext(mapping) or re.sub(r",\S+", "", footer.findtext(mapping + "Error") or "")
    axis = np.array(text.replace(",", " ").split(), dtype=float)
    for sensor in footer.findall("{*}Calibrations/{*}SensorMapping") if len(axis) > width else ():
        if sensor.get("id") in region.get("calibrations", "").split(","):
            first, binning = int(sensor.attrib["x"]), int(sensor.attrib["xBinning"])
            if len(part := axis[first : first + width * binning]) == width * binning:
                return part.reshape(width, binning).mean(axis=1)
    return axis if len(axis) == width else None
