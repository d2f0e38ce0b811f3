"""The router side of IGMP (RFC 1112, 2236, 3376) and of MLD (RFC 2710, 3810), without I/O.

MLD is IGMP with longer addresses, so one router serves both.

messages     queries and reports, as records
igmp_codec   those records on the wire, for IPv4
mld_codec    and for IPv6; `records` is what the two share
settings     the [igmp] section
router       one LAN's querier election and group states
"""
