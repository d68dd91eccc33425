"""Packet-level simulation of TCP over several paths."""
