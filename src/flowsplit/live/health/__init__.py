"""Whether each path works."""
