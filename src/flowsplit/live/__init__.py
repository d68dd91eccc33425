"""The balancer for Linux routers."""
