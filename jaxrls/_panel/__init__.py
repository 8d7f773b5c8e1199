"""Many series in one long table: their layout, and the work on them in batches."""
