"""The methods of `DemandFit`, by subject."""
