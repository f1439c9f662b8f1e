"""The pure functions: arrays in, pytrees out, for use under `jit`, `vmap` and `grad`."""
