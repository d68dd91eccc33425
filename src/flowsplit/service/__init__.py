"""What makes any of the daemons a well-behaved service; service.py is the way in."""
