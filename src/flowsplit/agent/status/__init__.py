"""Tells people what the agent does. Nothing is decided from it."""
