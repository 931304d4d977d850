"""From data frames and formulas to checked, padded NumPy arrays."""
