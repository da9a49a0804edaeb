"""Judging a batch against good batches at the same stage. docs/batches.md gives the method."""
