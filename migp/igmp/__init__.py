"""The router side of IGMP versions 1, 2 and 3 (RFC 1112, RFC 2236, RFC 3376), without I/O.

messages   queries and reports, as records
codec      those records on the wire
settings   the [igmp] section, and the intervals that follow from it
router     one LAN's querier election and group states
"""
