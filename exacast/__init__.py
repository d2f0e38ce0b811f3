"""`exacast`, the tool that people type.

cli/         the commands, each a few lines that call what follows
render       reports as text; `--json` prints the same data
address_map  a range of addresses as a line of characters
leases       the Python client for address leases; the only public module
check        validating node and lab files
stream       the test stream of `send` and `recv`
cm_client    a host's requests to CM
demo         a lab, a stream through it, and what came of it; `scenes` has each protocol's part
lab/         multi-AS labs in network namespaces
"""

__all__: list[str] = []
