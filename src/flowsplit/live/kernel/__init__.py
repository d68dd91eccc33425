"""nftables, routes and conntrack: what the daemon reads from the kernel and writes to it."""
