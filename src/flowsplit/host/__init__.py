"""`flowsplit host`: chooses a border router for this machine, and for the addresses behind it."""
