"""Which paths work, from their probes, their traffic, and cross probes."""
