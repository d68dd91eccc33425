"""The kernel's interfaces, and systemd's. Nothing here knows of flowsplit's configs."""
