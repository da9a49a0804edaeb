"""Small instruments' files, written from each format's published layout."""

import io
import struct
from types import SimpleNamespace

import numpy as np
import pytest

FIRST, LAST = 4000.0, 3610.0


def floats(values):
    return np.asarray(values, "<f4").tobytes()


def spc(spectra, own_axes=None, subfile_exponent=-128):
    """Measured from 2026-03-14 09:30, one each two minutes."""
    flags = (0x04 if len(spectra) > 1 else 0) | (0 if own_axes is None else 0xC0)
    date = 2026 << 20 | 3 << 16 | 14 << 11 | 9 << 6 | 30
    content = struct.pack(
        "<4BIddI4BI", flags, 0x4B, 0, 0x80, spectra.shape[1], FIRST, LAST, len(spectra), 1, 2, 5, 0, date
    )
    content = content.ljust(512, b"\0")
    for number, spectrum in enumerate(spectra):
        content += struct.pack("<BbH3f2If4x", 0, subfile_exponent, number, 0, 2, 0, len(spectrum), 1, 0)
        content += (b"" if own_axes is None else floats(own_axes[number])) + floats(spectrum)
    return content


def opus(spectra):
    """The sample and the reference hold other values than the absorbance, which comes last."""
    points = spectra.shape[1]

    def setting(key, kind, value):
        return key + struct.pack("<xhh", kind, len(value) // 2) + value

    status = b"".join(
        [
            setting(b"NPT", 0, struct.pack("<i", points)),
            *(
                setting(key, 1, struct.pack("<d", value))
                for key, value in ((b"FXV", FIRST), (b"LXV", LAST), (b"CSF", 1))
            ),
            setting(b"DAT", 2, b"14/03/2026\0\0"),
            setting(b"TIM", 2, b"09:30:00.000 (GMT-5)\0\0\0\0"),
            setting(b"DXU", 3, b"WN\0\0"),
            b"END\0\0\0\0\0",
        ]
    )
    result = (3 << 2 | 4 << 10, floats(spectra[0]))
    if len(spectra) > 1:
        records = (floats(row) + struct.pack("<136x2d", 120 * number, 0) for number, row in enumerate(spectra))
        result = (result[0] | 2 << 19, struct.pack("<6i", 0, len(spectra), 24, 4 * points, 152, 0) + b"".join(records))
    data = [(1 << 2 | 1 << 10, floats(spectra[0] + 1)), (2 << 2 | 1 << 10, floats(spectra[0] + 2)), result]
    directory, body = b"", b""
    for kind, block in [entry for code, values in data for entry in ((code | 1 << 4, status), (code, values))]:
        directory += struct.pack("<3i", kind | 3, len(block) // 4, 504 + len(body))
        body += block
    return b"\n\n\xfe\xfe" + struct.pack("<d3i", 920622, 24, 40, 6) + directory.ljust(480, b"\0") + body


def omnic(spectra):
    seconds = 3982555800  # 2026-03-14 09:30, since the last day of 1899
    header = struct.pack("<4xIB3xB3xff", spectra.shape[1], 1, 17, FIRST, LAST).ljust(212, b"\0")
    parts = []
    for number, spectrum in enumerate(spectra):
        title = f"scan {number}".encode().ljust(256, b"\0") + struct.pack("<I", seconds + 120 * number)
        parts += [(2, header), *[(107, title)] * (len(spectra) > 1), (3, floats(spectrum))]
    index, body = b"", b""
    for key, part in parts:
        index += struct.pack("<BxII6x", key, 304 + 16 * (len(parts) + 1) + len(body), len(part))
        body += part
    return (
        b"Spectral Data File\r\n".ljust(294, b"\0")
        + struct.pack("<HI4x", len(parts), seconds)
        + index
        + bytes(16)
        + body
    )


def wdf(spectra):
    """Along a line, 5 µm and two minutes apart."""
    count, points = spectra.shape
    ticks = 134179542000000000 + 1200000000 * np.arange(count)

    def block(name, content):
        return struct.pack("<4sIQ", name, name == b"WDF1", 16 + len(content)) + content

    header = struct.pack("<44xIQQ4I32x2IQ8xIf", points, count, count, 1, 1, points, 2, 1, 2, ticks[0], 6, 12739)
    origins = struct.pack("<3I16s", 2, 11, 24, b"Time") + ticks.astype("<i8").tobytes()
    origins += struct.pack("<2I16s", 3, 5, b"X") + (5.0 * np.arange(count)).tobytes()
    axis = struct.pack("<2I", 1, 1) + floats(np.linspace(FIRST, LAST, points))
    parts = {b"WDF1": header.ljust(496, b"\0"), b"DATA": floats(spectra), b"XLST": axis, b"ORGN": origins}
    return b"".join(block(*part) for part in parts.items())


def spe(spectra, version=2.5):
    """In version 3 each frame has a second region and a time stamp, and the first region is binned by two."""
    count, points = spectra.shape
    step = (LAST - FIRST) / (points - 1)
    frames = b"".join(floats(row) + (floats([7, 8]) + bytes(8) if version == 3 else b"") for row in spectra)
    header = bytearray(4100)
    settings = [(20, "9s", b"14Mar2026"), (42, "H", points), (172, "6s", b"093000"), (656, "H", 1), (1446, "i", count)]
    settings += [(678, "Q", 4100 + len(frames)), (1992, "f", version), (2996, "I", 0x01234567)]
    for at, form, value in [*settings, (3263, "d", FIRST - step), (3271, "d", step)]:
        struct.pack_into("<" + form, header, at, value)
    sensor = ",".join(map(str, FIRST + step / 2 * (np.arange(2 * points + 10) - 4.5)))
    footer = f"""<SpeFormat xmlns="urn:spe"><DataFormat><DataBlock count="{count}" stride="{4 * points + 16}">
        <DataBlock width="{points}" height="1" stride="{4 * points}" calibrations="3"/>
        <DataBlock width="2" height="1" stride="8"/></DataBlock></DataFormat><Calibrations>
        <WavelengthMapping><Wavelength>{sensor}</Wavelength></WavelengthMapping>
        <SensorMapping id="3" x="4" xBinning="2"/></Calibrations><Origin created="2026-03-14T09:30:00"/></SpeFormat>"""
    return bytes(header) + frames + (footer.encode() if version == 3 else b"")


def tdms(groups, **properties):
    nptdms, file = pytest.importorskip("nptdms"), io.BytesIO()
    with nptdms.TdmsWriter(file) as writer:
        for group, channels in groups.items():
            writer.write_segment(
                [nptdms.ChannelObject(group, name, values, properties) for name, values in channels.items()]
            )
    return file.getvalue()


def hdf5(arrays, **options):
    with pytest.importorskip("h5py").File(file := io.BytesIO(), "w", **options) as archive:
        for name, values in arrays.items():
            archive[name] = values.astype("S") if values.dtype.kind == "U" else values
    return file.getvalue()


def matlab(arrays, **options):
    import scipy.io

    nested = {}
    for name, values in arrays.items():
        group, _, title = name.rpartition("/")
        (nested.setdefault(group, {}) if group else nested)[title] = values
    scipy.io.savemat(file := io.BytesIO(), nested, **options)
    return file.getvalue()


def with_axis(spectra):
    return {"run/spectra": spectra, "run/wavenumber": np.linspace(FIRST, LAST, spectra.shape[1])}


@pytest.fixture
def make():
    return SimpleNamespace(
        spc=spc,
        opus=opus,
        omnic=omnic,
        wdf=wdf,
        spe=spe,
        spe3=lambda spectra: spe(spectra, 3),
        tdms=tdms,
        hdf5=hdf5,
        matlab=matlab,
        tdms_table=lambda rows: tdms({"g": {f"c{at}": column.copy() for at, column in enumerate(rows.T)}}),
        hdf5_table=lambda spectra: hdf5(with_axis(spectra)),
        matlab_table=lambda spectra: matlab(with_axis(spectra)),
    )
