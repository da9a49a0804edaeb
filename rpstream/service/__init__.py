"""The daemon, and the sockets that feed it and hear it. `daemon.py` puts the parts together.

A row comes in by one of `inputs/`, is tested in `streams/`, committed in `store/`, and its events leave by `outputs/`.
`config/` is the checked file, `sockets/` is ZeroMQ, and `remote/` runs outside the daemon.
"""
