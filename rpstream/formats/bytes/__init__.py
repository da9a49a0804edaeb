"""Bytes to lines: gzip, pipes, encodings, and the sizes that are refused."""
