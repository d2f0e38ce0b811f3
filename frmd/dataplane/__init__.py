"""The data plane: one forwarding model, and two engines that carry it out.

    model           where a packet goes, given the tables; no I/O
    trees           its part for BGMP
    areas           its part for DCM, whose header is `area_shim`
    held            packets that wait for their flow's headers
    counters        the name and meaning of each count and drop
    sockets         the model behind packet sockets and `tunnel_socket`s
    bpf/            the same decisions in C, at tc ingress
    layouts         the tables as that program's maps hold them
    kernel_tables   those maps, kept in step with the model
    libbpf          the few calls we make into the system's libbpf
    neighbors       keeps the MAC addresses that the program uses true
    ebpf            loads the program, and is its engine
    engines         the choice between the two

The eBPF engine stands in front of a socket engine. What it cannot finish, such as a flow's first
packet or one that needs fragmenting, it lets through untouched, and the sockets pick it up.
"""
