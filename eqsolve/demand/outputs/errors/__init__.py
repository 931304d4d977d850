"""The sampling error of a fit's outputs: where it comes from, and how it reaches them."""
