"""Makes the kernel forward as was decided."""
