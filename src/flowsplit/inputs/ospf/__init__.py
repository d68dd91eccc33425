"""OSPFv2's link-state database: its model, the vendors' printouts of it, and its routes.

Only the standard library is used, so that a router's light install can import all of it.
"""
