"""What else needs a person, beside the long memory's excursions, and the one alarm that all of it makes."""
