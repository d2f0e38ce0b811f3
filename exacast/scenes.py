"""What differs between the demos."""

import json
import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path

from exacast import stream
from exacast.lab import lifecycle, universal
from exacast.lab.routers.common import SEARCH_PATH
from exacast.lab.running import Lab, python
from exacast.lab.spec import LabSpec
from exacast.lab.topology import GROUP
from exacast.leases import Client
from frmd import paths
from frmd.control import Report
from mcastlib.errors import Failure
from migp.cm.trees import Tree

Narrator = Callable[[str], None]


class Scene(ABC):
    """What one protocol's demo is made of. Its lab file lies beside this module."""

    lab_file: str
    source: str
    members: tuple[str, ...]
    """These and the source are nodes with a host."""

    def choose_group(self, lab: Lab, narrate: Narrator) -> str:
        return GROUP

    @abstractmethod
    def obstacle(self, lab: Lab, group: str) -> str | None:
        """What keeps the members from being reached, if anything."""

    @abstractmethod
    def tree(self, lab: Lab, group: str) -> Report:
        """With the AS at its `root`, and the `paths` from there to the members."""

    def roles(self, lab: Lab, group: str, router: str) -> list[str]:
        """Of a router inside a domain that runs frmd."""
        return []

    def adapt(self, spec: LabSpec, narrate: Narrator) -> LabSpec:
        """To what this machine has installed."""
        return spec

    def more(self, lab: Lab) -> Report:
        """For the report."""
        return {}


class _Frm(Scene):
    lab_file, source = "figure1.toml", "as1"
    members = ("as4", "as6", "as7")

    def obstacle(self, lab: Lab, group: str) -> str | None:
        heard = len(lab.ask(self.source, "members", group)["domains"])
        return f"{self.source} knows of {heard} members" if heard < len(self.members) else None

    def tree(self, lab: Lab, group: str) -> Report:
        report = lab.ask(self.source, "tree", group)
        (tree,) = report["trees"]
        return {"root": report["asn"], **tree}


class _Bgmp(Scene):
    """The sender is no member, and is not on the tree."""

    lab_file, source, _root = "masc.toml", "e", "b"
    members = ("d", "f", "g")

    def choose_group(self, lab: Lab, narrate: Narrator) -> str:
        group = Client(lab.node_dir(self._root) / paths.CONTROL_SOCKET).alloc().address
        narrate(f"{self._root} has leased {group} from the space that it won by MASC.")
        return str(group)

    def obstacle(self, lab: Lab, group: str) -> str | None:
        on_tree = {path[-1] for path in self.tree(lab, group)["paths"]}
        missing = [m for m in self.members if lab.ask(m, "tree", group)["asn"] not in on_tree]
        return f"{missing[0]} is not on the tree" if missing else None

    def tree(self, lab: Lab, group: str) -> Report:
        borders = lifecycle.topology_of(lab).borders
        reports = {border.asn: lab.ask(name, "tree", group) for name, border in borders.items()}

        def paths_below(asn: int) -> Iterator[list[int]]:
            shared = (entry for entry in reports[asn]["entries"] if entry["source"] is None)
            for child in (child for entry in shared for child in entry["children"]):
                if below := reports[asn]["domains"].get(child):
                    yield from ([below, *path] for path in paths_below(below))
                else:
                    yield []

        root = borders[self._root].asn
        return {"root": root, "paths": list(paths_below(root))}


class _Dcm(Scene):
    """The sender is in one area, and the members in the other three and in another AS."""

    lab_file, source = "dcm.toml", "a3"
    members = ("b2", "c1", "d2", "far")

    def obstacle(self, lab: Lab, group: str) -> str | None:
        labels = max(len(lab.ask(each, "dcm", group)["labelled"]) for each in ("a1", "a2"))
        if labels < len(self.members) - 1:
            return f"the sender's DCR knows of {labels} areas"
        return None if lab.ask("campus", "members", group)["domains"] else "far has not joined"

    def tree(self, lab: Lab, group: str) -> Report:
        return {
            "root": lab.ask("campus", "tree", group)["asn"],
            **lab.ask("campus", "tree", group)["trees"][0],
        }

    def roles(self, lab: Lab, group: str, router: str) -> list[str]:
        return ["DCR"] * (lab.ask(router, "dcm", group)["via"] == "here")


class _Cm(Scene):
    """A closed group, across three domains."""

    lab_file, source = "cm.toml", "w3"
    members = ("w4", "m2", "e2")

    def adapt(self, spec: LabSpec, narrate: Narrator) -> LabSpec:
        west = spec.domains["west"]
        if _has("ospfd") or west.cm is None:
            return spec
        narrate("FRR is not installed, so west has static routes in place of OSPF.")
        cm = west.cm.model_copy(update={"topology": "links"})
        return _with(spec, "west", cm=cm)

    def choose_group(self, lab: Lab, narrate: Narrator) -> str:
        group = str(self._ask(lab, self.source, "create", "--password", "sesame")["group"])
        narrate(f"{self.source}-h1 has created {group}, with a password.")
        for member in self.members:
            if refusal := self._ask(lab, member, "join", group, "--password", "sesame")["refusal"]:
                raise Failure(f"{member}-h1 was refused: {refusal}")
        refusal = self._ask(lab, "e3", "join", group, "--password", "barley")["refusal"]
        narrate(f"Three hosts were admitted. e3-h1 has guessed, and is told: {refusal}.")
        return group

    def obstacle(self, lab: Lab, group: str) -> str | None:
        waiting = (each for each in self.members if not lab.ask(each, "members", group)["local"])
        return next((f"{each} has no listener" for each in waiting), None)

    def tree(self, lab: Lab, group: str) -> Report:
        (told,) = lab.ask("root1", "cm", group)["root"]["groups"]
        tree = Tree[int](map(tuple, told["tunnels"]))
        paths = {told["creator"]: list[int]()}
        for asn, parent in tree.parents(told["creator"]).items():
            paths[asn] = [*paths[parent], asn]
        return {"root": told["creator"], "paths": list(filter(None, paths.values()))}

    def roles(self, lab: Lab, group: str, router: str) -> list[str]:
        return [role for role in lab.ask(router, "status")["cm_roles"] if role != "forwarder"]

    def _ask(self, lab: Lab, router: str, *arguments: str) -> Report:
        command = list(map(str, python("exacast", "cm", *arguments, "--json")))
        _, output = lab.run(f"{router}-h1", command)
        if not output:
            raise Failure(f"{router}-h1 got no answer to: exacast cm {arguments[0]}")
        report: Report = json.loads(output)
        return report


class _Um(Scene):
    """The sender is behind a NAT. The last member is reached through FRM."""

    lab_file, source = "um.toml", "home"
    members = ("office", "shop", "cloud", "campus", "far")

    def adapt(self, spec: LabSpec, narrate: Narrator) -> LabSpec:
        if _has("nft"):
            return spec
        narrate("nftables is not installed, so home has no NAT.")
        return _with(spec, "home", nat=False)

    def obstacle(self, lab: Lab, group: str) -> str | None:
        agents = self._agents(lab)
        for host in (f"{each}-h1" for each in self.members):
            of_agent = host in agents and agents[host]["state"] != "member"
            if lab.call(host, _listeners) <= of_agent:
                return f"{host} does not listen"
        return None if lab.ask("campus", "members", group)["domains"] else "far has not joined"

    def tree(self, lab: Lab, group: str) -> Report:
        domains, agents = lifecycle.topology_of(lab).spec.domains, self._agents(lab)
        asns = {
            each["island"]: domains[host.rpartition("-")[0]].asn for host, each in agents.items()
        }
        paths = [[asns[n] for n in each["path"]] for each in agents.values() if each["head"]]
        return {"root": paths[0][0], "paths": [path[1:] for path in paths if path[1:]]}

    def more(self, lab: Lab) -> Report:
        agents = [
            {"host": host, **{key: each[key] for key in ("state", "head", "leaf")}}
            | {"tunnels": len(each["tunnels"])}
            | {
                key: each["counters"][key]
                for key in ("captured", "tunnel_in", "tunnel_out", "delivered")
            }
            for host, each in self._agents(lab).items()
        ]
        return {"agents": agents, "dataplane": "socket", "dataplane_reason": "agents need no root"}

    def _agents(self, lab: Lab) -> dict[str, Report]:
        hosts = universal.nodes(lifecycle.topology_of(lab))[1:]
        return {host: report for host in hosts if (report := universal.status(lab, host))}


def _listeners() -> int:
    """The sockets on the test stream's port."""
    return Path("/proc/self/net/udp").read_text().count(f":{stream.PORT:04X} ")


def _has(program: str) -> bool:
    return shutil.which(program, path=os.pathsep.join([*SEARCH_PATH, os.defpath])) is not None


def _with(spec: LabSpec, domain: str, **changes: object) -> LabSpec:
    changed = {domain: spec.domains[domain].model_copy(update=changes)}
    return spec.model_copy(update={"domains": spec.domains | changed})


SCENES: dict[str, Scene] = {"frm": _Frm(), "bgmp": _Bgmp(), "dcm": _Dcm(), "cm": _Cm(), "um": _Um()}
