"""The commands that test the rows of a file, a folder or a pipe."""
