"""SIGKILL at random moments, while several clients allocate, renew and release."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

from exacast.leases import Client, LeaseError
from frmd import control
from masc.blocks import Block, total
from masc.store import Store
from tests.support.labs import wait_for
from tests.support.masc_node import lone_node

CLIENTS = 4


def crash_and_check(directory, kills, seed=1):
    """Returns how many requests were acknowledged."""
    rng, database = random.Random(seed), directory / "masc.db"
    held = [{} for _ in range(CLIENTS)]
    acknowledged = 0
    with lone_node(directory, database) as (_, path):
        wait_for(lambda: control.ask(path, "status")["masc_ranges"])
    for _ in range(kills):
        with ThreadPoolExecutor(CLIENTS) as pool, lone_node(directory, database) as (_, path):
            wait_for(lambda path=path: control.ask(path, "status"))
            work = [
                pool.submit(_use, Client(path), own, random.Random(rng.random())) for own in held
            ]
            time.sleep(rng.uniform(0, 0.2))
        acknowledged += sum(each.result() for each in work)
        _check(directory, [lease for own in held for lease in own.values()])
    assert "Traceback" not in (directory / "log").read_text()
    return acknowledged


def _use(client, own, rng):
    acknowledged = 0
    try:
        while True:
            action, address = rng.random(), rng.choice([None, *list(own)[-9:]])
            if address and action < 0.3:
                del own[address]  # from here on it may be gone
                client.release(address)
            elif address and action < 0.5:
                own[address] = client.renew(address)
            else:
                lease = client.alloc(rng.choice([1, 1, 1, 4]))
                assert lease.address not in own
                own[lease.address] = lease
            acknowledged += 1
    except LeaseError as error:
        if "no frmd listens" not in str(error) and "no answer" not in str(error):
            raise
    return acknowledged


def _check(directory, leases):
    """On a copy, so that it is the next daemon that recovers the file itself."""
    for suffix in ("", "-journal"):
        original, copy = directory / f"masc.db{suffix}", directory / f"copy.db{suffix}"
        copy.write_bytes(original.read_bytes() if original.exists() else b"")
    store = Store(directory / "copy.db", 65001, 0)
    store.close()
    blocks = [Block.of(lease.prefix) for lease in leases]
    assert total(blocks) == sum(block.size for block in blocks)
    for block, lease in zip(blocks, leases, strict=True):
        stored = store.leases[block[:2]]
        assert (stored.block, stored.expires >= lease.expires) == (block, True)
