"""Routing schemes for whole networks."""
