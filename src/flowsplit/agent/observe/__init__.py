"""What is so: FRR's database, the counters, and other agents' datagrams."""
