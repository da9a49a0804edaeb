"""The rolling window: its rows, and the median and MADN of their projections on random directions."""
