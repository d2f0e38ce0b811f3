"""The daemon. It connects the protocol packages, which do not know each other.

    hosts -IGMP-> interior -wanted groups-> frm.Border <-carrier routes-> bgp_link <-> ExaBGP
                     |                          |
                 deliveries            flows, transit table
                     '-------> dataplane <------'

config           the node's TOML file; `difference` compares two
node             builds the parts, and keeps them in step with that file and the machine
multicast        the parts above, wired together
lans             the configured LANs that we are on
dcm/             DCM, on the border or on a router inside the domain
run_dir, paths   the node's files and Unix sockets
streams          a wrapper for the handlers of stream servers
interfaces       the machine's links and addresses
lan_socket       packet sockets on a LAN, and `socket_filters` for them
interior/        IGMP, MLD and the domain's other borders
frm_service      drives the FRM core in frm/
bgmp_service     drives the BGMP core, between the same three
masc_service     drives the MASC core; `allocation` leases addresses from it
forwarder_link   TCP to other forwarders
bgp_link         the socket to the process that ExaBGP runs
exabgp           starts, adopts and restarts ExaBGP
control          the control socket; reports/ makes its answers
refusals         logs the limits that have been reached
probes           ping and trace
doctor/          the checks of `exacast doctor`
web/             the status page and metrics
systemd          readiness
"""

__all__: list[str] = []
