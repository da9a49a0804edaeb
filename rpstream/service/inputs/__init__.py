"""Where rows come from, one source a file. `inlet.py` has their interface, and `running.py` their list."""
