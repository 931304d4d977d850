"""Compiling the library's programs once, and keeping them between runs."""
