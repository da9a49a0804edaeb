"""Finding where the table is in a text and how it is written, and parsing its lines."""
