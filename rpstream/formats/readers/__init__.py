"""One format a file. Each takes the bytes and a `Job`, and yields blocks and bad lines; `detect` chooses."""
