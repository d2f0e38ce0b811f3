"""A domain with several borders, without I/O.

Each LAN has one forwarder, which alone takes packets from it and delivers onto it. Each border
tells the others what the LANs that it serves want, and whichever gets a packet passes it to them.

election   who is a LAN's forwarder
messages   hellos on a LAN, and members between borders
settings   the [domain] section
"""
