"""Results as columns and frames, on the host. Nothing here knows an estimator."""
