"""What is so: probes, counters, interfaces, the clock and orders."""
