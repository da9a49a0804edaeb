"""The monitor of one stream. `pipeline.py` lists the steps that a row takes."""
