"""Files and folders that grow, read from a position."""
