"""Verdicts to events and incidents. Time is an argument here, never read from a clock."""
