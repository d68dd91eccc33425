"""Chim and Yeung: table-based hashing with reassignments."""
