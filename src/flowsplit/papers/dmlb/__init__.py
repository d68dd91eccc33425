"""Randriamasy, Fournié and Hong: distributed multi-criteria load balancing."""
