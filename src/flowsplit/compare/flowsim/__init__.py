"""Event-driven simulation of constant-rate flows through one router."""
