"""Multi-AS labs in network namespaces, as root or as an ordinary user.

spec          a lab file: what its author wants
topology      what follows from it: nodes, links and LANs; `addressing` numbers them
configs       the configuration of each frmd and router
running       a lab that is up: its record on disk, and running things in it
holder        the process that owns the namespaces; `network` builds what is in them
nodes         the files and processes of each node
routers/      FRR, BIRD, GoBGP and OpenBGPD
lifecycle     up, down, and the faults in between
convergence   when a lab is ready
hierarchy     who is whose MASC parent
peerings      who is whose BGMP peer
areas         static routes inside a domain, and DCM's roles
centralized   CM's roles; `ospf` is the IGP that its gateways may read
universal     UM's agents and rendezvous
compose       a lab as a docker-compose project
graph         a lab as a picture
namespaces    the system calls
"""
