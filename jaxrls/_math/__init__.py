"""The Gaussian update and its forms. Arrays go in and out, and nothing is checked."""
