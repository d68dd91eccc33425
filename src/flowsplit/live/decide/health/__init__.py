"""Which paths work, by their probes, their traffic and cross probes. monitor.py is the way in."""
