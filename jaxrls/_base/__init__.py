"""Input conversion and checks, wrappers and `PerStep`. Nothing here knows an estimator."""
