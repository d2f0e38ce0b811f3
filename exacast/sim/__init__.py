"""The product's cores on a whole Internet. docs/simulator.md has the methods.

Inputs:
    files       opening a file that may be compressed, or cut short
    graph       AS relationships, read or generated
    network     what the FRM simulation needs to know of routes
    policy      the routes that relationships give
    tables      the routes in an MRT file

Experiments:
    frm         one packet to a group, under each scheme
    traffic     what that cost, in the paper's terms
    borders     exacast's scheme: the real forwarding model in each domain
    published   the paper's scheme, and its variants
    frm_state   memory for filters and headers
    masc        the paper's workload on `claims`, the real planner in each domain
    bgmp        path lengths on the trees of `routers`, the real router in each domain
    dcm         state and traffic in a domain of `areas`, the real router in each node
    cm          the cost of a join, from the plans of the real gateway
    um          delay and load with one DM or several, among `hosts` that run the real agent

Outputs:
    progress    bars
    plots       the papers' figures
"""

__all__: list[str] = []
