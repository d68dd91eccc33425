"""Makes the kernel match what was decided."""
