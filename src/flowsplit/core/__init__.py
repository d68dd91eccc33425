"""Flow keys, hashes, paths, measures, units and errors: what every other package builds on."""
