"""The splitting policies. Each is written once and knows no engine."""
