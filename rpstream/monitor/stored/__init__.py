"""The snapshot format and its migrations."""
