"""What is on disk: SQLite, the journal, snapshots and the row log."""
