"""DCM in the daemon. The protocol is migp.dcm.

service   drives its core, between the LANs' members and the data plane
tables    its decisions, as the data plane takes them
links     the TCP connections of its sessions
routes    the kernel's unicast routes to other routers
router    all the multicast of a node that runs DCM and is not the border
"""
