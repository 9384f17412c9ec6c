"""Trajectories, and how far one is from another."""
