"""From a row as it came to the values that are tested."""
