"""Finds out what is so: announcements, interfaces, routes and costs."""
