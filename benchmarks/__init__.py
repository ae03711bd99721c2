"""Studies of validity and speed. Run each as ``python -m benchmarks.<name>``."""
