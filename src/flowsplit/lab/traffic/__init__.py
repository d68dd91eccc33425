"""The lab's real traffic: one driver, and the kinds of source that it runs."""
