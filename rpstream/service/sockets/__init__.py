"""ZeroMQ: addresses, keys, binding and connecting, and the thread that owns the daemon's sockets."""
