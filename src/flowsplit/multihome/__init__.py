"""Assignment of a site's hosts to its uplinks."""
