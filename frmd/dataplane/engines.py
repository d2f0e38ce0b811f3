"""The choice of engine."""

import errno
import logging

from frmd.dataplane import libbpf
from frmd.dataplane.ebpf import EbpfEngine, load_program
from frmd.dataplane.settings import EngineChoice, Wiring
from frmd.dataplane.sockets import SocketEngine
from mcastlib.errors import Failure

log = logging.getLogger(__name__)


def start_engine(choice: EngineChoice, wiring: Wiring) -> tuple[SocketEngine, str]:
    """The fastest engine that `choice` and this machine allow, and why it is that one."""
    engine: SocketEngine | None = None
    reason = "the configuration asks for it"
    if choice != "socket":
        try:
            engine, reason = EbpfEngine(wiring, load_program()), "the kernel took the program"
        except OSError as error:
            reason = str(error.strerror)
            if error.errno == errno.EPERM:
                reason += "; eBPF takes root outside any user namespace"
            if choice == "ebpf":
                raise Failure(f'{reason}; mend that, or set dataplane.engine to "auto"') from None
    if engine is None:
        engine = SocketEngine(wiring)
        # A killed frmd may have left its program in place, in front of our sockets.
        for ifindex in {*wiring.uplinks, *(lan.index for lan in wiring.lans)}:
            libbpf.detach(ifindex)
    log.info("data plane: %s (%s)", engine.name, reason)
    return engine, reason
