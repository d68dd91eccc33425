"""Policies from the papers, and models of Open vSwitch and libteam."""
