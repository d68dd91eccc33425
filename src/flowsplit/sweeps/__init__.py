"""Sweeps: an engine run over a grid of settings, repeated until its means are precise."""
