"""Multicast inside a domain: finding out which hosts want what.

igmp/       the router side of IGMP and MLD, one instance per LAN and family
borders/    a domain's several borders: who forwards on each LAN, and what members each has
dcm/        Distributed Core Multicast, for a domain of many routers
members     all those wishes, merged and told to the border (see mcastlib.interior)
"""

__all__: list[str] = []
