"""The router's end, which runs in a process of its own. It imports neither NumPy nor pydantic."""
