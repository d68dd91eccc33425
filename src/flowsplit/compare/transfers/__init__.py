"""Replayed flows as transfers that share each path, to find how long they take."""
