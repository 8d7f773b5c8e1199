"""The native back end: a scalar program as machine code, called through JAX's FFI."""
