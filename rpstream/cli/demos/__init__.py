"""`rpstream demo`, and the rows that it watches."""
