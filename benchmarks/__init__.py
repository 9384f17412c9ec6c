"""Benchmarks behind `make bench`. See docs/benchmarks.md."""
