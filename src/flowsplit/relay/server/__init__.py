"""The relay: the end that faces the internet."""
