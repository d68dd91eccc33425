"""DMLB beside FRR's ospfd: one loop that observes, decides and applies."""
