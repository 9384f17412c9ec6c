"""Many recordings and settings into one table."""
