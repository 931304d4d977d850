"""What a fitted matching model implies."""
