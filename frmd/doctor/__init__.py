"""`exacast doctor`: the usual reasons that a stream does not arrive, each with its mend.

findings    what a check is given, and what it gives back
machine     this machine: capabilities, rp_filter, LANs, bridges
control     sessions, attributes, and senders
paths       the way to other forwarders and back, tried with real packets
"""

from frmd.doctor import control, machine, paths
from frmd.doctor.findings import Finding, Patient

__all__ = ["Patient", "examine"]


async def examine(patient: Patient) -> list[Finding]:
    return [
        *await machine.examine(patient),
        *await control.examine(patient),
        *await paths.examine(patient),
    ]
