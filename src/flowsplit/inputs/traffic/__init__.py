"""Readers and generators of packets and flows."""
