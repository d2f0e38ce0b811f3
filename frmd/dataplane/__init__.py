"""The data plane: one forwarding model, and two engines that carry it out.

    model      where a packet goes, given the tables; no I/O
    counters   the name and meaning of each count and drop
    sockets    the model behind packet and UDP sockets; needs no privilege beyond a namespace
    bpf/       the same decisions in C, at tc ingress
    layouts    the tables as that program's maps hold them
    libbpf     the few calls we make into the system's libbpf
    ebpf       loads the program and mirrors the tables into it
    engines    the choice between the two

The eBPF engine stands in front of a socket engine. What it cannot finish, such as a flow's first
packet or one that needs fragmenting, it lets through untouched, and the sockets pick it up.
"""
