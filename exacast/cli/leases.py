"""`alloc`, `renew` and `release`."""

from pathlib import Path
from typing import Annotated

import typer

from exacast import render
from exacast.cli.common import DEFAULT_SOCKET, Json, Socket, emit, make_app, note
from frmd import control

app = make_app("")

_Group = Annotated[str, typer.Argument(metavar="GROUP", help="Any address of the lease.")]
_Lifetime = Annotated[
    str | None, typer.Option(metavar="TIME", help="Seconds, or like 10m, 48h or 30d.")
]
_Exact = Annotated[bool, typer.Option("--exact", help="Fail rather than take a shorter lifetime.")]


@app.command()
def alloc(
    count: Annotated[int, typer.Option(min=1, help="Addresses; rounded up to a power of 2.")] = 1,
    ipv6: Annotated[bool, typer.Option("--ipv6", help="From the IPv6 pool.")] = False,
    long: Annotated[bool, typer.Option("--long", help="For 30 days, rather than 1.")] = False,
    lifetime: _Lifetime = None,
    exact: _Exact = False,
    socket: Socket = DEFAULT_SOCKET,
    as_json: Json = False,
) -> None:
    """Lease a group address, or a block of them, that no other domain has."""
    fields = {"count": count, "family": 6 if ipv6 else None, "long": long, "lifetime": lifetime}
    _run(socket, {"alloc": fields | {"exact": exact}}, as_json)


@app.command()
def renew(
    group: _Group,
    lifetime: _Lifetime = None,
    exact: _Exact = False,
    socket: Socket = DEFAULT_SOCKET,
    as_json: Json = False,
) -> None:
    """Extend a lease from now. This fails if the lease has been lost."""
    _run(socket, {"renew": {"group": group, "lifetime": lifetime, "exact": exact}}, as_json)


@app.command()
def release(group: _Group, socket: Socket = DEFAULT_SOCKET, as_json: Json = False) -> None:
    """End a lease."""
    _run(socket, {"release": {"group": group}}, as_json)


def _run(socket: Path, request: control.Report, as_json: bool) -> None:
    lease = control.request(socket, request)
    emit(lease, as_json, render.fields)
    if lease.get("cut_short"):
        note(
            "warning: this is shorter than asked, as a lease cannot outlive the domain's prefix, "
            "nor that its parent's; renew it later"
        )
