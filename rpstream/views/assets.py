"""The templates, style and scripts of the pages, and the chart library that comes with plotly."""

import base64
import gzip
import hashlib
from functools import cache
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2

from rpstream.errors import InputError
from rpstream.version import __version__

DRAWING: tuple[str, ...] = ("dom.js", "time.js", "scales.js", "chart.js", "course.js", "alarms.js")
DRAWING += ("timeline.js", "closeup.js", "lists.js", "sight.js", "stream.js")
LIVE = ("live/board.js", "live/alarm-list.js", "live/ranking.js", "live/acting.js", "live/live.js")
# Plotly styles its charts inline, and draws a heat map as a data: image.
POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'"

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("rpstream.views"), autoescape=True, undefined=jinja2.StrictUndefined
)


def render(template: str, **values: Any) -> bytes:
    page = _templates.get_template(template).render(static=static, version=__version__, **values)
    return page.encode(errors="replace")  # a file's name may hold a lone surrogate


def static(*names: str) -> str:
    return "\n".join((files("rpstream.views") / "static" / name).read_text("utf-8") for name in names)


def chart_library() -> bytes:
    package = find_spec("plotly")  # not imported: only this one file is wanted
    path = Path(package.origin).parent / "package_data" / "plotly.min.js" if package and package.origin else None
    if path is None or not path.is_file():
        raise InputError("the charts need plotly: pip install plotly")
    return path.read_bytes()


@cache
def packed_chart_library() -> bytes:
    return pack(chart_library())


def pack(content: bytes) -> bytes:
    return gzip.compress(content, compresslevel=6, mtime=0)


def script_hash(script: bytes) -> str:
    """How a Content-Security-Policy names an inline script."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script).digest()).decode()}'"
