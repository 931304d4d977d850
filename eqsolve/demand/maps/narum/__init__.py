"""Non-additive random utility models (NARUM), with a file for each kind of shock."""
