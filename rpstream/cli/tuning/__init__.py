"""Telling a monitor what the engineer knows: options and rules, lessons, and trials on history."""
