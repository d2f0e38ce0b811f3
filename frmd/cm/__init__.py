"""Centralized Multicast in the daemon. The protocol is migp.cm.

service     the node's roles, started and stopped together
links       the TCP connections of all their sessions
forwarding  drives the forwarder, between its LANs and the data plane
router      all the multicast of a forwarder that is not the border
hosts       the port on which its hosts create, join and leave
shaper      its reservations, as HTB classes
agent       its tables, over SNMP; the MIB lies beside it
gateway     drives the gateway
manager     the gateway's side of SNMP; `snmp` holds what both sides share
ospfd       the gateway's questions to FRR
"""
