"""What runs outside the daemon: the client, the listener and an operator's requests."""
