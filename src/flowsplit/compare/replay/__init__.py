"""Recorded traffic through one router."""
