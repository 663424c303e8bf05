"""Seeded simulators, one for each method. Each returns the truth beside the data."""
