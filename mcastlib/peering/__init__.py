"""BGP-like sessions over TCP, as MASC (RFC 2909) and BGMP (RFC 3913) both have them.

framing     the header, KEEPALIVE and NOTIFICATION
machine     the state machine of one peer, without I/O; a `Dialect` supplies what differs
transport   sockets and timers for the machines, with TCP MD5
"""
