"""Regression one sample at a time: `RLS` and `LMS`."""
