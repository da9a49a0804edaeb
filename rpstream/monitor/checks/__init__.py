"""One check a file, the loop that fuses them, and their limits."""
