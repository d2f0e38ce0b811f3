"""One host joins very many groups while another sends to a new group with every packet."""

import contextlib
import threading

from tests.support.build import nth_group
from tests.support.crowd import report_all
from tests.support.labs import PORT, Stream, collect, drain, fresh_group, lab_up, wait_for

DOMAINS = {"hub": {"asn": 65001, "hosts": 3}, "near": {"asn": 65002, "providers": ["hub"]}}
GROUPS_PER_HOST = 100_000


@contextlib.contextmanager
def flooded(joins):
    """Yields the lab with the floods in full swing. A third host on their LAN streams to another
    domain throughout, and must lose nothing."""
    running, stop = fresh_group(), threading.Event()

    def spray(sock):
        for number in range(1 << 20):
            sock.sendto(b"", (nth_group(2 << 20 | number), PORT))
            if number % 50 == 0 and stop.wait(0.01):
                return

    with (
        lab_up(DOMAINS, "ebpf") as bed,
        bed.member("near-h1", running) as member,
        bed.sender("hub-h2") as sprayer,
    ):
        bed.await_members(running, ["near"])
        with Stream(bed.sender("hub-h3"), running) as stream:
            arrived = collect(member, 20)
            (thread := threading.Thread(target=spray, args=[sprayer])).start()
            try:
                report_all(bed, [nth_group(1 << 20 | number) for number in range(joins)], "hub-h1")
                wait_for(lambda: bed.ask("hub", "status")["groups"] == GROUPS_PER_HOST, 120)
                wait_for(lambda: bed.counted("hub", "drops")["too_many_misses"], 60)
                yield bed
            finally:
                stop.set()
                thread.join()
        arrived += collect(member, len(stream.sent) - len(arrived)) + drain(member)
        assert sorted(arrived) == stream.sent
        assert [bed.counted(name, "bgp")["session_lost"] for name in DOMAINS] == [0, 0]
