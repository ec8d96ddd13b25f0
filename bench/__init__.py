"""Benchmarks beside peers. Run them with `python -m bench`."""
