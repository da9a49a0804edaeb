"""An on-delay and an off-delay, so that a condition at its edge does not chatter."""

from dataclasses import dataclass

OFF_DELAY = 16  # good rows
LONGEST_OFF_DELAY = 1024
FLAPPING = 2048  # rows; one that returns so soon after its end is flapping


@dataclass
class Latch:
    """Its off-delay grows fourfold each time that it comes straight back."""

    on: bool = False
    run: int = 0  # bad rows while it is off, good ones while it is on
    first_row: int = 0
    off_delay: int = OFF_DELAY
    ended_at: int | None = None

    def bad(self, row: int, on_delay: int) -> bool:
        """Whether this row turns it on."""
        if self.on:
            self.run = 0
            return False
        self.first_row, self.run = self.first_row if self.run else row, self.run + 1
        if self.run < on_delay:
            return False
        self.off_delay = min(4 * self.off_delay, LONGEST_OFF_DELAY) if self.has_just_ended(row) else OFF_DELAY
        self.on, self.run = True, 0
        return True

    def good(self, row: int, is_settled: bool = True) -> bool:
        """Whether this row turns it off. Rows that are good but not settled take the longest delay."""
        self.run = self.run + 1 if self.on else 0
        if self.run < (self.off_delay if is_settled else LONGEST_OFF_DELAY):
            return False
        self.on, self.run, self.ended_at = False, 0, row
        return True

    def has_just_ended(self, row: int) -> bool:
        return self.ended_at is not None and row - self.ended_at <= FLAPPING
