"""Which estimates of a linear TU or NTU model exist."""
