"""Work that spans engines: comparisons, sweeps and the published studies."""
