"""What a cell, a name or a run of numbers is, with no table in mind."""
