"""Sairam and Barua: route control for multihomed networks."""
