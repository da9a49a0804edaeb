"""What the reader refuses, so that no file can take all the memory."""

from rpstream.errors import InputError

MEGABYTE = 2**20
MAX_LINE_BYTES = 16 * MEGABYTE
MAX_CHANNELS = 500_000
MAX_WHOLE_BYTES = 512 * MEGABYTE  # for the formats that cannot be read as a stream
MAX_CONFIG_BYTES = MEGABYTE
MAX_PACKING_RATIO = 500  # measurements pack 2 to 50 times, a run of one byte 1,000 times
UNPACKED_ALLOWANCE = 64 * MEGABYTE  # below this the ratio is not checked

BLOCK_BYTES = MEGABYTE


def check_channels(count: int, advice: str = "") -> None:
    if count > MAX_CHANNELS:
        raise InputError(f"{count:,} channels are over the limit of {MAX_CHANNELS:,}{advice}")


def check_whole_size(size: int, advice: str = "save it as CSV or .npy with one observation a row") -> None:
    if size > MAX_WHOLE_BYTES:
        raise InputError(
            f"it has to be read whole and is over the limit of {MAX_WHOLE_BYTES // MEGABYTE} MB for that; {advice}"
        )


def check_packing(unpacked: int, packed: int) -> None:
    if unpacked > UNPACKED_ALLOWANCE and unpacked > MAX_PACKING_RATIO * packed:
        raise InputError(f"it unpacks to over {MAX_PACKING_RATIO} times its size; if that is right, unpack it first")


def rows_per_block(channels: int) -> int:
    return max(1, BLOCK_BYTES // (8 * max(channels, 1)))
