"""What a fitted demand model implies."""
