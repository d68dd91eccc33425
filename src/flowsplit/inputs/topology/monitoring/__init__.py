"""`--links`: what a monitoring tool knows of a network's interfaces, put onto its topology."""
