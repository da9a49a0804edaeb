"""The published statistics, as functions of arrays."""
