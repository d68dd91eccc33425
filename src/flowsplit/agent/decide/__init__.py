"""What should be so, given what was observed. Nothing here does I/O or reads a clock."""
