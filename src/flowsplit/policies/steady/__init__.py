"""`steady`, which evens out the shares with few moves."""
