"""A scripted BGP neighbour that shares no code with us: it sends anything, and keeps what comes."""

import contextlib
import socket
import struct
import threading
from ipaddress import ip_network

OPEN, UPDATE, NOTIFICATION, KEEPALIVE = 1, 2, 3, 4
AS_SET, AS_SEQUENCE = 1, 2
_TCP_MD5SIG = 14


def as_path(*segments):
    return b"".join(
        bytes([kind, len(asns)]) + struct.pack(f"!{len(asns)}I", *asns) for kind, asns in segments
    )


def pack_prefix(prefix):
    network = ip_network(prefix)
    return (
        bytes([network.prefixlen]) + network.network_address.packed[: (network.prefixlen + 7) // 8]
    )


def read_prefixes(data):
    while data:
        size = (data[0] + 7) // 8
        yield f"{socket.inet_ntoa(data[1 : 1 + size].ljust(4, bytes(1)))}/{data[0]}"
        data = data[1 + size :]


def split_attributes(block):
    while block:
        at = 4 if block[0] & 0x10 else 3
        size = int.from_bytes(block[2:at])
        yield block[0], block[1], block[at : at + size]
        block = block[at + size :]


class Peer:
    """Takes the place of the stopped border `name`, on its session with `other`. With `instead`,
    an AS number and two addresses, it is another router in that place."""

    def __init__(self, bed, name, other, password=None, patience=10, instead=None):
        border = bed.topology.borders[name]
        (session,) = (each for each in border.sessions if each.remote.node == other)
        usual = border.asn, session.local.address.ip, session.remote.address.ip
        self.asn, self.address, remote = instead or usual
        self.routes = {}
        """Each prefix's attributes, as {code: (flags, value)}."""
        self.history = []
        self.closed = threading.Event()
        with bed.inside(name):
            self._socket = socket.socket()
        self._socket.bind((str(self.address), 0))
        if password:
            key = password.encode()
            where = struct.pack("H2x4s120x", socket.AF_INET, remote.packed)
            self._socket.setsockopt(
                socket.IPPROTO_TCP, _TCP_MD5SIG, where + struct.pack("2xH4x80s", len(key), key)
            )
        self._socket.settimeout(patience)
        self._socket.connect((str(remote), 179))
        self._socket.settimeout(None)
        capabilities = bytes.fromhex("010400010001 4104") + self.asn.to_bytes(4)
        options = bytes([2, len(capabilities)]) + capabilities
        short_asn = self.asn if self.asn < 1 << 16 else 23456
        self._send(
            OPEN,
            struct.pack("!BHH4sB", 4, short_asn, 0, self.address.packed, len(options)) + options,
        )
        self._established = threading.Event()
        threading.Thread(target=self._listen, daemon=True).start()
        assert self._established.wait(patience)

    def announce(self, prefix, path=None, attributes=()):
        """`attributes` are (flags, code, value)."""
        path = as_path((AS_SEQUENCE, [self.asn])) if path is None else path
        self.update(b"", pack_prefix(prefix), path, [(0x40, 1, b"\0"), *attributes])

    def announce_carrier(self, route):
        values = {244: route.values.bfval, 246: route.values.param}
        self.announce(route.prefix, attributes=[(0xC0, *each) for each in values.items()])

    def withdraw(self, prefix):
        self.update(pack_prefix(prefix), b"", b"", [])

    def update(self, withdrawn, announced, path, attributes, next_hop=None):
        next_hop = self.address.packed if next_hop is None else next_hop
        every = [(0x40, 2, path), *attributes, *[(0x40, 3, next_hop)] * bool(next_hop)]
        block = b"".join(
            struct.pack("!BBH", flags | 0x10, code, len(value)) + value
            for flags, code, value in sorted(every, key=lambda each: each[1])
            if announced
        )
        self._send(
            UPDATE,
            len(withdrawn).to_bytes(2) + withdrawn + len(block).to_bytes(2) + block + announced,
        )

    def close(self):
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self.closed.wait()
        self._socket.close()

    def _send(self, kind, body=b""):
        self._socket.sendall(b"\xff" * 16 + struct.pack("!HB", 19 + len(body), kind) + body)

    def _listen(self):
        with contextlib.suppress(OSError), self._socket.makefile("rb") as stream:
            while len(header := stream.read(19)) == 19:
                body = stream.read(int.from_bytes(header[16:18]) - 19)
                if header[18] == OPEN:
                    self._send(KEEPALIVE)
                elif header[18] == KEEPALIVE:
                    self._established.set()
                elif header[18] == UPDATE:
                    self._on_update(body)
        self.closed.set()

    def _on_update(self, body):
        start = 2 + int.from_bytes(body[:2])
        end = start + 2 + int.from_bytes(body[start : start + 2])
        attributes = {c: (f & 0xE0, v) for f, c, v in split_attributes(body[start + 2 : end])}
        for prefix in read_prefixes(body[2:start]):
            self.routes.pop(prefix, None)
            self.history.append((prefix, None))
        for prefix in read_prefixes(body[end:]):
            self.routes[prefix] = attributes
            self.history.append((prefix, attributes))
