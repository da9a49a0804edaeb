"""Verdicts to events, incidents and alarms. Time is an argument here: only its default is read from a clock."""
