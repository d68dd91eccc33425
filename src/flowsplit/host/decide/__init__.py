"""Decides what should be so. It does no I/O, and reads no clock."""
