"""Tells people. Nothing is decided from it."""
