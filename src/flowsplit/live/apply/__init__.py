"""The one door to the kernel; applier.py is the way in."""
