"""pyABC and ELFI. The modules that import them run in the Python of the `peers` group."""
