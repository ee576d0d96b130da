"""The scripts behind every published figure. Run them from the repository root with `python -m`."""
