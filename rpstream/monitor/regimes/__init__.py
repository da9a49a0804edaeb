"""The regimes of a stream: finding them, remembering them, and tracking which one it is in."""
