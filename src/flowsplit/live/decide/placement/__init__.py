"""The path of each new connection, where a policy places them. placer.py is the way in."""
