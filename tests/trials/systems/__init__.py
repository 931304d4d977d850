"""Random trials of `SystemModel`."""
