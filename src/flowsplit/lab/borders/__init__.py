"""Hosts that choose among border routers: on one LAN, or across a network of FRR routers."""
