"""Readers of what users bring: text, TOML, tables, traffic and topologies."""
