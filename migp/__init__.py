"""Multicast inside a domain: finding out which hosts want what.

igmp/       the router side of IGMP, one instance per LAN
members     the LANs' wishes, merged into what the domain wants and where to deliver it
"""

__all__: list[str] = []
