"""Fits to all the data at once."""
