"""Tables whose lines are not the observations, turned into rows that are."""
