"""A process that compiles into the cache each line of the catalogue that it is sent, and echoes it."""

import gc
import os
import sys

from rpstream.monitor.jit.catalogue import entry_of

if __name__ == "__main__":
    for line in sys.stdin:
        kernel, types = entry_of(line)
        kernel.compile(types)
        print(line, end="", flush=True)
        gc.freeze()  # most of what is left stays in use
    os._exit(0)  # tidying up the compiler would take a second
