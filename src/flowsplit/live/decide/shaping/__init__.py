"""The rates at which shaped paths are held, so that their modems queue nothing."""
