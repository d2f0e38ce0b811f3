"""One of each of UM's messages, and an agent to tell them to."""

from collections import Counter
from random import Random

from mcastlib.forwarding import Endpoint
from tests.support.build import packed
from umcast.agent import Agent
from umcast.messages import (
    Assertion,
    Contact,
    Data,
    Directory,
    Hello,
    Presence,
    Register,
    Reply,
    Route,
    Routes,
    Wish,
)
from umcast.settings import Options

OURS, AT = 5, Endpoint(packed("10.0.0.9"), 1)
_CONTACT = Contact(9, Endpoint(packed("fd00::9"), 2), 3)

SAMPLES = [
    Assertion(
        AT,
        1,
        1,
        32,
        1,
        3,
        2,
        500,
        1,
        head=True,
        path=(2, 3),
        parent=_CONTACT,
        contacts=(_CONTACT,),
        ports=(5004,),
    ),
    Presence(AT, 0.5, 1, 1),
    Register(1, 2, 3, root=True, head=True),
    Directory(1, 3, AT, True, (_CONTACT,)),
    Hello(OURS, 1, Wish.MESH, 1, 3, 2, 1, 4, leaf=True),
    Reply(OURS, 1, 1, True, True, False, (2, 3), (_CONTACT,)),
    Routes(OURS, 0, 99, (Route(3, 0, False, (3,)), Route(7, 4, True, (3, 7)))),
    Data(bytes(range(12)), 3, 5004, 64, b"payload"),
]


class _Predictable(Random):
    """Every stamp is 1 or 2, so that a made-up answer has a chance."""

    def getrandbits(self, count):
        return super().getrandbits(1 if count in (63, 64) else count)


def lone_dm(by_source=False):
    """The Head of island 7, with no tunnel, at the time 10."""
    agent = Agent(OURS, Options(), AT, AT, lambda _: True, _Predictable(1), Counter(), 0)
    for now in range(10):
        agent.advance(now)
        for stamp in (0, 1):
            agent.from_tunnel(1, AT, Directory(stamp, 7, AT, by_source), now)
    agent.advance(10)
    assert agent.island.is_head
    agent.outbox.clear()
    return agent
