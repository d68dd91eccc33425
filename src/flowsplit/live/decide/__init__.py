"""What should be so. Nothing here does I/O or reads a clock; controller.py is the way in."""
