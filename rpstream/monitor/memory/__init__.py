"""What outlasts a window: regimes, old rows, and the notices about the stream."""
