"""JAX mechanics, with no mathematics: precision, tracing, compiling, chunks, devices and hosts."""
