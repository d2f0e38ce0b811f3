"""A host's requests to CM. They go to its own router, which relays them to the gateway."""

import contextlib
import socket
from collections.abc import Callable
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mcastlib.addresses import text
from mcastlib.errors import BadInput, Failure
from migp.cm import passwords
from migp.cm.messages import HOST_VERSION, Challenge, Join, Leave, Refusal, Verdict
from migp.cm.settings import rate_text

_PATIENCE = 40.0
_CONNECT_PATIENCE = 5.0
_LONGEST_LINE = 4096

_EXPLANATIONS: dict[Refusal, str] = {
    "no_such_group": "nobody has created {group}, or it is local to another domain",
    "address_in_use": "{group} is in use; leave the address out to have one chosen",
    "outside_pool": "{group} is outside the pool",
    "pool_exhausted": "there is no free address of that family",
    "not_on_list": "{group} is closed, and this host ({host}) is not on its access list",
    "password_needed": "{group} is closed, and needs its password; give --password-file",
    "wrong_password": "that is not the password of {group}",
    "no_capacity": "that rate does not fit; ask for less with --rate",
    "not_a_member": "this host ({host}) holds no admission to {group}",
    "unreachable": "the request was not decided; on the router, try: exacast show cm",
    "at_limit": "a limit has been reached; try again later",
    "bad_request": "the request was not taken",
}


class Refused(Failure):
    """`details` is the report."""


class Router:
    def __init__(self, address: str | None, port: int) -> None:
        self._at = address or default_router(), port

    def create(self, join: Join, password: bytes | None, salt: bytes) -> dict[str, Any]:
        if password:
            secrets = {"salt": salt, "verifier": passwords.verifier_of(password, salt)}
            join = join.model_copy(update={"rules": join.rules.model_copy(update=secrets)})
        return _report(join, self._ask(lambda _: join))

    def join(self, join: Join, password: bytes | None) -> dict[str, Any]:
        """The first refusal brings the salt that a proof needs."""
        verdict = self._ask(lambda _: join)
        if verdict.refusal == "password_needed" and password and join.group:
            secret, salt, group = password, verdict.salt, join.group
            verdict = self._ask(
                lambda nonce: join.model_copy(
                    update={"proof": passwords.prove(secret, salt, nonce, group)}
                )
            )
        return _report(join, verdict)

    def leave(self, leave: Leave) -> dict[str, Any]:
        report = _report(leave, self._ask(lambda _: leave))
        return {key: report[key] for key in ("group", "host", "id", "refusal")}

    def _ask(self, request_for: Callable[[bytes], Join | Leave]) -> Verdict:
        where = f"{self._at[0]} port {self._at[1]}"
        try:
            with (
                socket.create_connection(self._at, _CONNECT_PATIENCE) as connection,
                connection.makefile("rb") as lines,
            ):
                challenge = Challenge.model_validate_json(lines.readline(_LONGEST_LINE))
                if challenge.version != HOST_VERSION:
                    raise Failure(f"{where} speaks version {challenge.version}; upgrade exacast")
                connection.settimeout(_PATIENCE)
                with contextlib.suppress(BrokenPipeError):  # it has refused us unheard
                    connection.sendall(
                        request_for(challenge.nonce).model_dump_json().encode() + b"\n"
                    )
                return Verdict.model_validate_json(lines.readline(_LONGEST_LINE))
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise Failure(
                f"no forwarder of CM answers at {where}: {reason}; name this LAN's with --router"
            ) from None
        except ValidationError:
            raise Failure(f"{where} has hung up, or is no forwarder of CM") from None


def default_router() -> str:
    with contextlib.suppress(OSError):
        rows = [row.split() for row in Path("/proc/net/route").read_text().splitlines()[1:]]
        for row in sorted(rows, key=lambda row: int(row[6])):
            if int(row[7], 16) == 0 and int(row[2], 16):
                return str(ip_address(socket.ntohl(int(row[2], 16))))
    with contextlib.suppress(OSError):
        for row in map(str.split, Path("/proc/net/ipv6_route").read_text().splitlines()):
            if int(row[1], 16) == 0 and int(row[4], 16):
                router = ip_address(bytes.fromhex(row[4]))
                return f"{router}%{row[9]}" if router.is_link_local else str(router)
    raise BadInput("this host has no default route; name its forwarder with --router")


def _report(request: Join | Leave, verdict: Verdict) -> dict[str, Any]:
    group = verdict.group or request.group
    report = {
        "group": text(group) if group else None,
        "host": text(verdict.host),
        "id": request.id,
        "refusal": verdict.refusal,
        "available": verdict.available,
        "reserved": verdict.reserved,
        "reserved_links": verdict.reserved_links,
        "lifetime": verdict.lifetime,
        "detail": verdict.detail or None,
    }
    if verdict.refusal:
        reason = _EXPLANATIONS[verdict.refusal].format(**report)
        refused = Refused(f"refused: {verdict.detail + ': ' if verdict.detail else ''}{reason}")
        refused.details = report
        raise refused
    return report


def in_words(report: dict[str, Any], verb: str) -> str:
    lines = [f"{report['host']} has {verb} {report['group']}."]
    if rate := report.get("reserved"):
        links = report["reserved_links"]
        lines.append(
            f"{rate_text(rate)} is reserved on {links} link{'s' * (links != 1)}."
            if links
            else "Nothing is reserved yet, as no link from a known sender has a capacity."
        )
    if report.get("lifetime"):
        lines.append(f"This lapses after {report['lifetime']} s with no listener or sender here.")
    if report.get("detail"):
        lines.append(f"But {report['detail']}.")
    return "\n".join(lines)
