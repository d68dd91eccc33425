"""Distributed multi-criteria load balancing (Randriamasy, Fournié and Hong, 2006).

`router.DmlbRouter` is the protocol, with no I/O and no clock. The simulator (`domain`, `scheme`)
and the agent (`flowsplit.agent`) both drive it. Only the simulator's two modules may need SciPy.

| the paper                       | here                         |
| ThLoad, ThLoadBack              | `threshold`, `back`          |
| load balancing advertiser (LBA) | `Advertiser`                 |
| flow deviation advertisement    | `Advertisement`, `Deviation` |
| bin deviation order (BDO)       | `Order`                      |
"""
