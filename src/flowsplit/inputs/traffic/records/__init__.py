"""Flow records as text or Parquet, from any exporter."""
