"""`exacast doctor`: the usual reasons that a stream does not arrive, each with its mend.

findings    what a check is given, and what it gives back
machine     this machine: capabilities, rp_filter, LANs, bridges
control     sessions, attributes, and senders
paths       the way to other forwarders and back, tried with real packets
"""

from pyroute2 import NetlinkError

from frmd.doctor import control, machine, paths
from frmd.doctor.findings import Finding, Patient

__all__ = ["Patient", "examine"]


async def examine(patient: Patient) -> list[Finding]:
    findings = []
    for part in (machine, control, paths):
        try:
            findings += await part.examine(patient)
        except (OSError, NetlinkError) as error:
            mend = "See that our forwarder addresses and interfaces are there, and ask again"
            findings.append(Finding("unfinished", f"Some checks could not be made: {error}.", mend))
    return findings
