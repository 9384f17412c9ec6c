"""Simulated flights. No transform or projection code is shared with the estimator."""
