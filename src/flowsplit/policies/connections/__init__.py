"""Policies that place each new connection, and the measurements that they go by."""
