"""Benchmarks and the validation suite. Run each as `python -m benchmarks.NAME`."""
