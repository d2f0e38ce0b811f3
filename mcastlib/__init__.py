"""What every other package stands on. Nothing here knows a routing protocol.

addresses   packed addresses, channels, and which groups may be routed
packets     reading and patching IP packets
forwarding  the records that control planes hand to the data plane
interest    the senders that someone wants of a group
roots       which groups are BGMP's, and where each is rooted
interior    the interface between a border and the inside of its domain
host        joining groups as a host does
peering/    BGP-like sessions over TCP
netlink     dumps of the kernel's tables
binding     sockets on addresses that are new
tcp_md5     keyed TCP connections
rate        a token bucket
timers      deadlines for cores that read no clock
alarm       those deadlines, driven from asyncio
toml_file   TOML files as people save them
settings    those files read into models, with errors a person can act on
messages    typed records as JSON lines, for our Unix sockets
startup     imports that the garbage collector leaves alone
logs        text or JSON lines, rate-limited
errors      the two ways a command can fail
"""

__all__: list[str] = []
