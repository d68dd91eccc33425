"""Better link costs for OSPF: the search for them, and how to put them in place."""
