"""exacast's side of BGP: the process that ExaBGP runs, and what goes into UPDATEs.

ExaBGP holds sessions but neither selects nor re-advertises routes. This package does both, in a
process of its own, so that unicast routing goes on while frmd restarts.

Without I/O:
    attributes      the three FRM path attributes
    ranges          the attribute that lists group ranges; `grib` is the table of them
    routes          AS paths, routes and their attributes
    settings        the [bgp] section of a node's configuration
    speaker         the routing tables; `standalone` and `sidecar` are its two policies
    graceful        graceful restart, ours and our neighbours'
    skim            passing over the routes that a sidecar has no use for
    events          ExaBGP's JSON, read into records; `path_attributes` checks a route's
    commands        ExaBGP's text commands, in an order that it cannot disturb
    exabgp_config   ExaBGP's own configuration file
    link            the messages between this process and frmd

With I/O:
    server          ExaBGP itself, as frmd starts it
    process         the pipes to ExaBGP and the socket to frmd
    router          the speaker's decisions, carried to ExaBGP, the kernel and frmd
    recovery        relearning the sessions' state after this process restarts
    reloading       having ExaBGP read its file again
    kernel          best routes in the kernel's table
"""

__all__: list[str] = []
