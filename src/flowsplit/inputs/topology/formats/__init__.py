"""Topology files. Each module has `recognises(text)` and `read(text, path) -> Draft`."""
