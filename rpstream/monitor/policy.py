"""What a monitor does about a lasting change: the option `on_shift`."""

from dataclasses import dataclass

LONG_STAY = 1024  # rows after which a change is adopted: four default windows, and 17 hours of one-minute rows


@dataclass(frozen=True)
class Policy:
    adopts: bool  # a change that stays or keeps coming back becomes normal, with nobody asked
    freezes: bool  # nothing is learned once the window is full or fitted


POLICIES = {"adapt": Policy(True, False), "hold": Policy(False, False), "frozen": Policy(False, True)}
