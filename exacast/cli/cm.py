"""`exacast cm ...`"""

import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import typer

from exacast.cli.common import Json, emit, make_app, read_secret
from mcastlib.addresses import is_routable_group, parse_group
from mcastlib.errors import BadInput

app = make_app("Centralized Multicast, from a host: closed groups and reservations.")

_Request = TypeVar("_Request")

_Group = Annotated[str, typer.Argument(metavar="GROUP", help="A group, such as 239.193.0.1.")]
_Router = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="This LAN's forwarder, if not the default router."),
]
_Port = Annotated[int, typer.Option(min=1, max=65535, help="Its cm.host_port.")]
_Id = Annotated[
    str | None, typer.Option("--id", help="Names the request, so that repeating it does no more.")
]
_Password = Annotated[
    str | None,
    typer.Option(
        envvar="EXACAST_CM_PASSWORD", help="The group's. Other users here can see a command line."
    ),
]
_PasswordFile = Annotated[Path | None, typer.Option(metavar="FILE", help="A file that holds it.")]
_HOST_PORT = 6248


@app.command()
def create(
    group: Annotated[
        str | None, typer.Argument(metavar="[GROUP]", help="By default, the gateway chooses.")
    ] = None,
    allow: Annotated[
        list[str] | None, typer.Option(metavar="PREFIX", help="Only these hosts may join.")
    ] = None,
    password: _Password = None,
    password_file: _PasswordFile = None,
    local: Annotated[bool, typer.Option("--local", help="Keep it in this domain.")] = False,
    urgent: Annotated[
        bool, typer.Option("--urgent", help="Tell all root controllers at once.")
    ] = False,
    tree: Annotated[
        Literal["shared", "shortest"] | None, typer.Option(help="Instead of each gateway's choice.")
    ] = None,
    rate: Annotated[
        str | None, typer.Option(help="Its traffic, like 2M, which each `cm join` then reserves.")
    ] = None,
    ipv6: Annotated[bool, typer.Option("--ipv6", help="Choose an IPv6 address.")] = False,
    request_id: _Id = None,
    router: _Router = None,
    port: _Port = _HOST_PORT,
    as_json: Json = False,
) -> None:
    """Create a group, and join it. With --allow or a password it is closed."""
    from exacast.cm_client import Router
    from migp.cm.messages import Join

    secret = read_secret(password, password_file, "password")
    join = _build(
        Join,
        group,
        request_id,
        creator=True,
        family=6 if ipv6 else 4,
        urgent=urgent,
        tree=tree,
        rate=_rate(rate),
        rules={"allow": allow or (), "local": local},
    )
    _run(
        lambda: Router(router, port).create(join, secret, secrets.token_bytes(16)),
        "created",
        as_json,
    )


@app.command()
def join(
    group: _Group,
    password: _Password = None,
    password_file: _PasswordFile = None,
    rate: Annotated[
        str | None, typer.Option(help="Reserve this, like 2M, instead of the group's rate; or 0.")
    ] = None,
    urgent: Annotated[
        bool, typer.Option("--urgent", help="Do not wait for root controllers' next exchange.")
    ] = False,
    request_id: _Id = None,
    router: _Router = None,
    port: _Port = _HOST_PORT,
    as_json: Json = False,
) -> None:
    """Have this host admitted to a group. Its programs then join and send as usual."""
    from exacast.cm_client import Router
    from migp.cm.messages import Join

    secret = read_secret(password, password_file, "password")
    request = _build(Join, group, request_id, urgent=urgent, rate=_rate(rate))
    _run(lambda: Router(router, port).join(request, secret), "joined", as_json)


@app.command()
def leave(
    group: _Group, router: _Router = None, port: _Port = _HOST_PORT, as_json: Json = False
) -> None:
    """Give up this host's admission and reservation."""
    from exacast.cm_client import Router
    from migp.cm.messages import Leave

    request = _build(Leave, group, None)
    _run(lambda: Router(router, port).leave(request), "left", as_json)


@app.command()
def mib() -> None:
    """Print the MIB of a forwarder's tables."""
    from importlib.resources import files

    print(files("frmd.cm").joinpath("EXACAST-CM-MIB.txt").read_text(), end="")


def _rate(written: str | None) -> object:
    from migp.cm.settings import read_rate

    try:
        return read_rate(written)
    except ValueError as error:
        raise BadInput(f"--rate: {error}") from None


def _build(
    kind: Callable[..., _Request], group: str | None, request_id: str | None, **fields: object
) -> _Request:
    from pydantic import ValidationError

    address = None if group is None else parse_group(group).packed
    if address and not is_routable_group(address):
        raise BadInput(f"{group} is link-local, so it never leaves this LAN")
    try:
        return kind(id=request_id or secrets.token_hex(8), group=address, **fields)
    except ValidationError as error:
        problem = error.errors()[0]
        option = [part for part in problem["loc"] if isinstance(part, str)][-1]
        reason = problem["msg"].removeprefix("Value error, ")
        reason = (
            "use up to 128 printable ASCII characters, with no space" if option == "id" else reason
        )
        raise BadInput(f"--{option}: {reason}") from None


def _run(ask: Callable[[], dict[str, Any]], verb: str, as_json: bool) -> None:
    from exacast.cm_client import Refused, in_words

    try:
        report = ask()
    except Refused as refused:
        emit(dict(refused.details), as_json, lambda _: None)
        raise
    emit(report, as_json, lambda each: print(in_words(each, verb)))
