"""Which groups' plans were made from the ways of which prefixes."""

from collections.abc import Iterable

from mcastlib.addresses import Prefix


class Reliance:
    def __init__(self) -> None:
        self._groups: dict[Prefix, set[bytes]] = {}
        self._prefixes: dict[bytes, tuple[Prefix, ...]] = {}

    def on(self, prefix: Prefix) -> Iterable[bytes]:
        return self._groups.get(prefix, ())

    def note(self, group: bytes, prefixes: Iterable[Prefix]) -> None:
        for prefix in self._prefixes.pop(group, ()):
            self._groups[prefix].remove(group)
            if not self._groups[prefix]:
                del self._groups[prefix]
        if relied_on := tuple(prefixes):
            self._prefixes[group] = relied_on
        for prefix in relied_on:
            self._groups.setdefault(prefix, set()).add(group)
