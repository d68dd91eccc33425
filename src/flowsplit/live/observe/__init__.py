"""What is so: probes, counters, interfaces, and the clock."""
