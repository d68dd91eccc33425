"""A whole small network in throwaway namespaces, to try the balancer on real TCP."""
