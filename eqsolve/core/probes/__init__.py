"""What evaluating a function at a few points reveals of its scales and its slopes."""
