"""IS-IS's link-state database: its packets, the vendors' printouts of them, and one level of it
in the terms of `inputs.ospf`, whose rules for neighbours and shared networks are the same."""
