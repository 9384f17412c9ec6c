"""Sensor messages into measurements: decoding, clocks and checks, for bags and nodes alike."""
