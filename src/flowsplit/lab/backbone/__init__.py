"""A whole OSPF network from namespaces, with real routers and real TCP."""
