"""The CUDA back end: a scalar program as one kernel for a whole batch, which XLA launches."""
