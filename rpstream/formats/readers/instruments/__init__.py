"""Binary files that other libraries read: one format a file, and `catalogue` to tell them apart."""
