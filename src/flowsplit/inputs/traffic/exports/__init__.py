"""NetFlow, IPFIX and sFlow, as routers send them."""
