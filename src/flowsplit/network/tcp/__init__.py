"""A flow-level model of TCP: sessions that share links by their round trips and losses."""
