"""What rows, commands and time do to a stream."""
