"""Distributed multi-criteria load balancing (Randriamasy, Fournié and Hong, 2006).

| the paper                       | here                |
| ThLoad, ThLoadBack              | `threshold`, `back` |
| load balancing advertiser (LBA) | `Advertiser`        |
| flow deviation advertisement    | `Deviation`         |
| bin deviation order (BDO)       | `Order`             |
"""
