"""The daemon, and the sockets that feed it and hear it."""
