"""A standing search for silent wrong answers. Run it with ``python -m benchmarks.search``."""
