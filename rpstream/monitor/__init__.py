"""One stream's state: its window, directions, shape, checks and limits."""
