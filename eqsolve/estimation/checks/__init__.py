"""What a fit checks about the things that it relies on."""
