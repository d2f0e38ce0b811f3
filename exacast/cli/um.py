"""`exacast um ...`"""

import json
import math
import os
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from exacast import render
from exacast.cli.common import Json, emit, make_app, read_secret
from mcastlib.addresses import parse_group
from mcastlib.errors import BadInput, Failure
from umcast.settings import MOST_HOST_PRIORITY, RENDEZVOUS_PORT, Gid, Options

app = make_app("Universal Multicast: join hosts and LANs by UDP tunnels, with no root or router.")

_KEY_VARIABLE = "EXACAST_UM_KEY"
_DEFAULTS = Options()

_KeyFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help=f"Holds the shared key; or else set {_KEY_VARIABLE}."),
]
_Address = Annotated[
    str | None, typer.Option(help="On a host with several, the one to listen on and answer from.")
]
_User = Annotated[
    str | None, typer.Option(metavar="NAME", help="If started as root, go on as this user.")
]


@app.command()
def rendezvous(
    key_file: _KeyFile = None,
    routing: Annotated[
        Literal["shared", "source"],
        typer.Option(help="One tree between islands, or a mesh with a tree from each."),
    ] = "shared",
    listen: Annotated[int, typer.Option(min=1, max=65535, help="The UDP port.")] = RENDEZVOUS_PORT,
    address: _Address = None,
    user: _User = None,
) -> None:
    """Number islands and introduce them, for any number of groups with one key."""
    import asyncio

    from mcastlib import logs
    from umcast.daemon.meeting import Meeting

    packed = _packed(address)
    master = _master_key(key_file)
    logs.configure("rendezvous")
    _become(user)
    asyncio.run(Meeting(master, packed, listen, routing == "source").run())


@app.command()
def join(
    gid: Annotated[
        str, typer.Argument(metavar="GID", help="The rendezvous and a number, like 192.0.2.1/7.")
    ],
    key_file: _KeyFile = None,
    group: Annotated[
        str | None, typer.Option(help="The data group here; by default the island's, or a new one.")
    ] = None,
    port: Annotated[
        list[int] | None,
        typer.Option(help="A UDP port that programs send to; by default the island's, or 5004."),
    ] = None,
    interface: Annotated[
        str | None, typer.Option(help="The island's; by default that of the route to the group.")
    ] = None,
    ttl: Annotated[
        int,
        typer.Option(min=1, max=255, help="Of what we send in the island. 1 keeps it on the LAN."),
    ] = _DEFAULTS.ttl,
    scope: Annotated[
        int,
        typer.Option(
            min=1, max=255, help="A DM stands for hosts fewer routers away. 1 gives each LAN one."
        ),
    ] = _DEFAULTS.scope,
    priority: Annotated[
        int, typer.Option(min=0, max=MOST_HOST_PRIORITY, help="The highest becomes the DM.")
    ] = _DEFAULTS.host_priority,
    role: Annotated[
        Literal["host", "backup", "server"],
        typer.Option(
            help="A server outranks hosts, and is DM only while one on its LAN has joined."
        ),
    ] = "host",
    degree: Annotated[
        int, typer.Option(min=1, max=32, help="Islands that may take us as their parent.")
    ] = _DEFAULTS.degree,
    leaf: Annotated[
        bool | None,
        typer.Option(
            "--leaf/--no-leaf", help="Whether others cannot call us; by default, if behind a NAT."
        ),
    ] = None,
    listen: Annotated[
        int, typer.Option(min=0, max=65535, help="The UDP port of tunnels; by default any.")
    ] = 0,
    address: _Address = None,
    interval: Annotated[
        float,
        typer.Option(min=0.1, max=20, help="Seconds between keepalives. Four missed are a death."),
    ] = _DEFAULTS.interval,
    user: _User = None,
    as_json: Json = False,
) -> None:
    """Join this host's island to a group, until Ctrl-C. Programs use the data group as usual."""
    import asyncio

    from mcastlib import logs
    from umcast import sap
    from umcast.daemon import joining, sockets

    def as_text(report: dict[str, Any]) -> None:
        ports = ", ".join(map(str, report["ports"]))
        print(f"Programs here use the group {report['group']}, port {ports}.", flush=True)

    def as_line(report: dict[str, Any]) -> None:
        print(json.dumps({key: report[key] for key in ("gid", "group", "ports")}), flush=True)

    name, ports = Gid.parse(gid), tuple(dict.fromkeys(port or ()))
    pinned = None if group is None else parse_group(group).packed
    tried = sap.Mapping(pinned or sap.GROUPS[4].packed, ports or joining.DEFAULT_PORTS)
    if objection := sap.objection(tried):
        raise BadInput(objection)
    if math.isnan(interval):
        raise BadInput("--interval must be a number")
    request = joining.Request(
        gid=name,
        master=_master_key(key_file),
        ifindex=sockets.interface_index(interface),
        rendezvous=sockets.resolve(name.host, name.port),
        options=Options(interval, ttl, scope, role, priority, degree, leaf),
        group=pinned,
        ports=ports,
        address=_packed(address),
        listen=listen,
    )
    if request.address and len(request.address) != len(request.rendezvous.address):
        raise BadInput(f"--address must be of the same IP family as the rendezvous, {name.host}")
    logs.configure("um")
    _become(user)
    asyncio.run(joining.run(request, as_line if as_json else as_text))


@app.command()
def status(as_json: Json = False) -> None:
    """Show the agents and rendezvous that run on this host."""
    from umcast.daemon.status import gather

    report = gather()
    if not any(report.values()):
        raise Failure(
            "no agent or rendezvous runs on this host; start one with: exacast um join GID"
        )
    emit(report, as_json, render.um_status)


def _packed(address: str | None) -> bytes | None:
    try:
        return None if address is None else ip_address(address).packed
    except ValueError:
        raise BadInput(f"--address: {address!r} is not an IP address") from None


def _master_key(file: Path | None) -> bytes:
    from umcast.sealing import SHORTEST_KEY, master_key

    key = read_secret(os.environ.get(_KEY_VARIABLE), file, "key")
    if key is None or len(key) < SHORTEST_KEY:
        raise BadInput(
            f"give the shared key, of at least {SHORTEST_KEY} bytes, by --key-file or "
            f"{_KEY_VARIABLE}; make one with: head -c 18 /dev/urandom | base64"
        )
    return master_key(key)


def _become(user: str | None) -> None:
    import pwd

    if user is None:
        return
    try:
        account = pwd.getpwnam(user)
        if os.geteuid() != account.pw_uid:
            os.setgroups([])
            os.setgid(account.pw_gid)
            os.setuid(account.pw_uid)
    except KeyError:
        raise BadInput(f"--user: there is no user {user}") from None
    except OSError as error:
        raise Failure(f"cannot become {user}: {error.strerror}; only root needs --user") from None
