"""Pages on real streams with no options, and the faults that they tell, beside three rivals and at each sensitivity."""

import argparse
from collections.abc import Iterator
from functools import partial

import numpy as np
import real_streams
from paging import SUMMARY, Labelled, Make, Ordinary, on_labelled, on_ordinary, summary
from paging_rivals import RIVALS
from tables import print_table
from threadpoolctl import threadpool_limits

from rpstream import Monitor, Watcher


def watcher(**options: str | int) -> Watcher:
    return Watcher(Monitor(**options))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="how many times the faults are added anew")
    seeds, folder = range(parser.parse_args().seeds), real_streams.data_folder()
    streams, sources = real_streams.ordinary(folder), real_streams.labelled(folder)

    def measured(make: Make, seeds: range) -> tuple[list[Ordinary], list[Labelled]]:
        runs = [[on_ordinary(make, s, np.random.default_rng(seed)) for seed in seeds] for s in streams.values()]
        return [Ordinary(*np.mean(run, axis=0)) for run in runs], [on_labelled(make, run) for run in sources.values()]

    def ordinary_lines() -> Iterator[list[str]]:
        for (name, stream), (pages, in_alarm, *caught) in zip(streams.items(), ours[0], strict=True):
            size = "{:,} by {}".format(*stream.rows.shape)
            yield [name, size, f"{pages:.1f}", f"{in_alarm:.0%}", *(f"{share:.2f}" for share in caught)]

    ours = measured(watcher, seeds)
    header = ["Stream", "Rows by channels", "Pages", "In alarm", "Burst", "Offset", "Creep"]
    print_table("Ordinary running", header, ordinary_lines())
    lines = (
        [name, f"{told:.2f}", f"{false:.1f}", f"{in_alarm:.0%}"]
        for name, (false, in_alarm, told) in zip(sources, ours[1], strict=True)
    )
    print_table("Labelled faults", ["Source", "Faults told", "False pages", "Calm rows in alarm"], lines)

    def compared() -> Iterator[list[str]]:
        yield ["rpstream", *summary(*ours)]
        for word in ("lowest", "low", "high", "highest"):
            yield [f"`sensitivity` {word}", *summary(*measured(partial(watcher, sensitivity=word), seeds))]
        for name, rival in RIVALS.items():  # LODA takes minutes for each seed
            yield [name, *summary(*measured(rival, seeds[: 1 if "LODA" in name else None]))]

    print_table("Beside others", ["Detector", *SUMMARY], compared())


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
