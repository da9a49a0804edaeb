"""How one regime's model starts from a window, and when it is renewed."""
