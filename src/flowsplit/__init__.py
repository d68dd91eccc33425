"""Measure how unevenly multipath links share traffic, and fix it."""
