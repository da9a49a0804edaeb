"""The exception that stands for a user's mistake, and the option checks that raise it."""

from numbers import Integral, Real


class InputError(ValueError):
    """A file, row, option or setting cannot be used. The message is one line that names the cause and the place."""


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """`value` as an int, or an error that names the option."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    bounds = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
    raise InputError(f"{name} must be a whole number {bounds}, not {value!r}")


def between(name: str, value: object, low: float, high: float) -> float:
    """`value` as a float strictly inside (low, high), or an error that names the option."""
    if isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high:
        return float(value)
    raise InputError(f"{name} must be a number above {low:g} and below {high:g}, not {value!r}")


def one_of(name: str, value: object, choices: tuple[str, ...]) -> str:
    """`value` if it is among `choices`, or an error that lists them."""
    if isinstance(value, str) and value in choices:
        return str(value)
    raise InputError(f"{name} must be {', '.join(choices[:-1])} or {choices[-1]}, not {value!r}")


def missing_extra(need: str, extra: str) -> str:
    """The sentence for an extra that is not installed. rpstream is on no index, where its name may be a stranger's."""
    return f"{need} needs the {extra} extra: in a clone of rpstream, run pip install '.[{extra}]'"
