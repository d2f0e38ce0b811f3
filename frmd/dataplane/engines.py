"""The choice of engine."""

import errno
import logging

from frmd.dataplane.ebpf import EbpfEngine, load_program
from frmd.dataplane.settings import EngineChoice, Wiring
from frmd.dataplane.sockets import SocketEngine
from mcastlib.errors import Failure

log = logging.getLogger(__name__)


def start_engine(
    choice: EngineChoice, wiring: Wiring, resuming: bool = False
) -> tuple[SocketEngine, str]:
    """The fastest engine that `choice` and this machine allow, and why it is that one.

    If `resuming`, the eBPF engine leaves an earlier program at work until its `take_over`.
    """
    engine: SocketEngine | None = None
    reason = "the configuration asks for it"
    if choice != "socket":
        try:
            engine, reason = _start_ebpf(wiring, resuming), "the kernel took the program"
        except OSError as error:
            reason = str(error.strerror)
            if error.errno == errno.EPERM:
                reason += (
                    "; eBPF takes root, or CAP_BPF and CAP_PERFMON, outside any user namespace"
                )
            if choice == "ebpf":
                raise Failure(f'{reason}; mend that, or set dataplane.engine to "auto"') from None
    if engine is None:
        engine = SocketEngine(wiring)
        engine.rewire(wiring)
    log.info("data plane: %s (%s)", engine.name, reason)
    return engine, reason


def _start_ebpf(wiring: Wiring, resuming: bool) -> EbpfEngine:
    engine = EbpfEngine(wiring, load_program(wiring))
    try:
        engine.rewire(wiring)
        if not resuming:
            engine.take_over()
    except OSError:
        engine.close()
        raise
    return engine
