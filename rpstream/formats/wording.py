"""Pieces of one-line messages."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: str) -> str:
    """A user's text, shortened, and with nothing in it that would break a line or steer a terminal."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(names: Sequence[str], most: int = 4) -> str:
    shown = ", ".join(map(quoted, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def axis_moved(shift: float, is_resampled: bool) -> str:
    fate = "so the spectra are resampled onto the old one" if is_resampled else "but the peaks are on their old pixels"
    return f"the axis has moved by up to {shift:.0%} of a step, {fate}; testing goes on"
