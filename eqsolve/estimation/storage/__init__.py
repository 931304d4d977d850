"""Fits and checkpoints on the disk. docs/saving.md describes the format."""
