"""What the pages remember of one stream, in bounded memory."""
