"""What each column of a table is for: a time, a label, a channel, an axis or a tag."""
