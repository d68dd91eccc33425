"""Both ends of a bond: the proxy on the router, and the relay on a server."""
