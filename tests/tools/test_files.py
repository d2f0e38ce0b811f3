"""Node and lab files: the shipped ones, and what people get wrong."""

import json
import re
import xml.etree.ElementTree as ET

import pytest
from jsonschema import Draft202012Validator

from exacast.check import check
from exacast.lab.graph import svg
from exacast.lab.spec import LabSpec
from exacast.lab.topology import Topology
from frmd.config import NodeConfig
from mcastlib.errors import BadInput
from mcastlib.settings import load, read_toml
from tests.support import ROOT
from tests.support.labs import exacast

NODE = (ROOT / "conf/standalone.toml").read_text()
LAB = (ROOT / "conf/labs/triangle.toml").read_text()


def checked(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "file.toml"
    path.write_bytes(text.encode(encoding))
    return check(path)


@pytest.mark.parametrize(
    "path", [*ROOT.glob("conf/*.toml"), *ROOT.glob("conf/labs/*")], ids=lambda path: path.name
)
def test_shipped_files_are_valid(path):
    report = check(path)
    assert report["kind"] == ("lab" if path.parent.name == "labs" else "node")
    assert report["warnings"] == []


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (NODE, "carrier =", "carier =", "frm.carier: unknown key; did you mean 'carrier'?"),
        (
            NODE,
            "accept =",
            "acept =",
            "bgp.neighbors[1].acept: unknown key; did you mean 'accept'?",
        ),
        (NODE, "asn = 65001", "", "asn: this key is required"),
        (NODE, "asn = 65001", "asn =\u00a065001", "column 6 has a NO-BREAK SPACE"),
        (NODE, "asn = 65001", "asn = 1e3", "'1e3' is not an AS number"),
        (NODE, "asn = 65001", "asn = true", "asn: should be a valid integer"),
        (NODE, "asn = 65001", "asn = 23456", "placeholder"),
        (NODE, "asn = 65001", "asn = 65002", "is in our own AS65002"),
        (NODE, "asn = 65001", "asn = = 1", ":7: not valid TOML: Invalid value"),
        (NODE, "192.0.2.0/24", "192.0.2.1/24", "did you mean 192.0.2.0/24?"),
        (NODE, "[frm]", '[frm]\nforwarder = "10.0.0.1"', "outside carrier 192.0.2.0/24"),
        (NODE, "[bgp]", "[bgp]\nattribute_codes.bfval = 8", "code 8 is assigned"),
        (NODE, "[bgp]", "[bgp]\nattribute_codes.bfval = 245", "four different codes"),
        (NODE, '"provider"', '"upstream"', "'customer', 'peer' or 'provider'"),
        (NODE, "203.0.113.6", "203.0.113.1", "listed 2 times"),
        (NODE, "[[lans]]", "[lans]", "lans: should be a list"),
        (NODE, "[frm]", "[igmp]\nquery_interval = 5\n[frm]", "shorter than query_interval"),
        (NODE, "asn = 65001", "version = 2\nasn = 65001", "version: should be 1"),
        (LAB, 'peers = ["east"]', 'peers = ["est"]', "no domain 'est'; did you mean 'east'?"),
        (LAB, 'peers = ["east"]', 'peers = ["core"]', "both peers and provider"),
        (LAB, "asn = 65001", 'asn = 65001\nproviders = ["west"]', "providers form a circle"),
        (NODE, "[frm]", '[frm]\nboundaries = ["10.0.0.0/8"]', "not a range of groups"),
        (NODE, "[frm]", "[frm]\naggregate = [65002]", "AS65002 is not a customer"),
        (NODE, "[frm]", "[frm]\nmin_group_filter = 1000", "such as 1024"),
        (NODE, "[bgp]", '[bgp]\ncarrier_communities = ["70000:1"]', "is not a community"),
        (LAB, "hosts = 2", 'bgp = "cisco"', "'gobgp' or 'openbgpd'"),
        (
            LAB,
            'peers = ["east"]',
            'peers = [{domain = "east", border = 2}]',
            "west has no border 2",
        ),
        (LAB, "hosts = 2", "lan_borders = [[2]]", "a border that is not there"),
        (
            NODE,
            'interface = "eth1"',
            'interface = "eth1"\nstatic_members = ["232.1.1.1"]',
            "source-specific",
        ),
        (
            NODE,
            "[frm]",
            'domain.other_borders = ["192.0.2.1"]\n[frm]',
            "another border's first forwarder",
        ),
        (
            NODE,
            'interface = "eth1"',
            'interface = "eth1"\nstatic_members = [{group = "232.1.1.1", sorce = "10.0.0.1"}]',
            "sorce: unknown key; did you mean 'source'?",
        ),
        (NODE, "asn = 65001", "asn = " + "9" * 5000, "a number with thousands of digits"),
        (NODE, "asn = 65001", "a." * 1500 + "b = 1", "nests too deeply"),
        (LAB, "65003", "65002", "west and east share AS65002"),
        (LAB, "hosts = 2", "host = 2", "domains.east.host: unknown key; did you mean 'hosts'?"),
        (LAB, "hosts = 2", "lans = 2", "set hosts = 2"),
        (LAB, '"triangle"', '"../x"', "cannot be a name"),
        (LAB, "hosts = 2", "[domains.west-h1]\nasn = 9", "kept for a node of west"),
    ],
    ids=lambda value: "" if "\n#" in value else value[:30],
)
def test_an_error_names_the_file_and_the_cause(tmp_path, text, old, new, message):
    assert old in text
    with pytest.raises(BadInput, match=f"file.toml.*{re.escape(message)}"):
        checked(tmp_path, text.replace(old, new, 1))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "shift_jis"]
)
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
@pytest.mark.parametrize("text", [NODE, LAB], ids=["node", "lab"])
def test_other_spellings_read_the_same(tmp_path, text, encoding, line_end):
    clean = text.replace("65003", "65546") + "# plain\n"
    other = clean.replace("plain", "表示ソ" if encoding == "shift_jis" else "Zürich, 5 €")
    for old, new in {
        "= 65001": "= AS65001",
        "= 65002": '= "as0.65002"',
        "= 65546": "= 1.10",
        '"provider"': '"PROVIDER"',
        "= true": "= TRUE",
        "\n": line_end,
    }.items():
        other = other.replace(old, new)
    assert checked(tmp_path, other, encoding) == checked(tmp_path, clean)


def test_a_value_in_a_legacy_code_page_is_not_guessed_at(tmp_path):
    with pytest.raises(BadInput, match=r"toml:27: this is not UTF-8"):
        checked(tmp_path, NODE.replace("change me", "geändert"), "cp1252")


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ("accept =", "acept =", "acept ="),
        ('relation = "customer"\n', "", '[[bgp.neighbors]]\naddress = "203.0.113.6"'),
        ('["198.51.100.0/24"]', '[\n  "10.0.0.0/8",\n  "nonsense",\n]', "announce ="),
        ("[frm]", "[frm]\n\n# why\naggregate = [65002]", "aggregate ="),
        ("192.0.2.0/24", '192.0.2.0/24"\nforwarder = "10.0.0.1', "[frm]"),
        ('"192.0.2.0/24"', "192.0.2.0/24", "carrier ="),
    ],
)
def test_an_error_gives_its_line(tmp_path, old, new, line):
    text = NODE.replace(old, new)
    number = text[: text.index(line)].count("\n") + 1
    with pytest.raises(BadInput, match=f"file.toml:{number}: "):
        checked(tmp_path, text)


def test_a_password_can_come_from_a_file_or_a_systemd_credential(tmp_path, monkeypatch):
    (tmp_path / "secret").write_bytes(b"from a file\r\n")

    def password(name):
        text = NODE.replace('password = "change me"', f'password_file = "{name}"', 1)
        assert "from a file" not in str(checked(tmp_path, text))
        return load(NodeConfig, tmp_path / "file.toml").bgp.neighbors[0].md5_key

    assert password(tmp_path / "secret") == b"from a file"
    for name, words in (("secret", "give an absolute path"), ("/no/such", "cannot read /no/such")):
        with pytest.raises(BadInput, match=f"toml:27: bgp.neighbors.0..password_file: .*{words}"):
            password(name)
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert password("secret") == b"from a file"


@pytest.mark.parametrize("kind", ["node", "lab"])
def test_the_schema_takes_the_shipped_files_and_refuses_a_wrong_key(kind):
    validator = Draft202012Validator(json.loads(exacast("schema", kind).stdout))
    for path in ROOT.glob("conf/*.toml" if kind == "node" else "conf/labs/*"):
        validator.validate(table := read_toml(path))
        assert not validator.is_valid(table | {"typo": 1})
        assert not validator.is_valid(table | {"frm": {"carrier": "192.0.2.0/24", "mtu": "big"}})


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_check_prints_effective_settings_and_masks_secrets(flags):
    result = exacast("check", ROOT / "conf/standalone.toml", *flags)
    assert (result.returncode, result.stderr) == (0, "")
    assert "change me" not in result.stdout
    assert re.search(r'forwarder"?( =|:) "192.0.2.1"', result.stdout)
    if flags:
        assert json.loads(result.stdout)["settings"]["bgp"]["neighbors"][0]["password"] == "*" * 10


def test_likely_oversights_are_warned_of(tmp_path):
    assert (
        "no neighbour has frm" in checked(tmp_path, NODE.replace("frm = true", ""))["warnings"][0]
    )
    apart = NODE + '[masc]\npool = "239.192.0.0/14"\n[bgmp]\nranges = ["239.1.0.0/16"]\n'
    assert "outside masc.pool" in checked(tmp_path, apart)["warnings"][-1]
    valley = LAB.replace('providers = ["core"]\nhosts', "hosts")
    assert checked(tmp_path, valley)["warnings"][0] == "policy gives core no route to east"


def test_derived_addresses():
    topology = Topology(load(LabSpec, ROOT / "conf/labs/triangle.toml"))
    assert {name: str(port.address) for name, port in topology.hosts.items()} == {
        "core-h1": "198.18.1.11/24",
        "west-h1": "198.18.2.11/24",
        "east-h1": "198.18.3.11/24",
        "east-h2": "198.18.3.12/24",
    }
    assert str(topology.borders["east"].forwarders[0]) == "198.19.0.3"


def test_the_picture_has_providers_above_customers():
    picture = ET.fromstring(svg(load(LabSpec, ROOT / "conf/labs/triangle.toml")))
    height = {text.text: float(text.get("y")) for text in picture.findall("{*}text")}
    assert height["core"] < height["west"] == height["east"]
    assert ["stroke-dasharray" in path.attrib for path in picture.findall("{*}path")] == [
        False,
        False,
        True,
    ]


MASC = (ROOT / "conf/masc.toml").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("239.192.0.0/14", "224.0.0.0/8", "overlaps 224.0.0.0/24, which is link-local"),
        ("239.192.0.0/14", "ff12::/96", "ff12::/96 is link-local"),
        ("239.192.0.0/14", "232.0.0.0/7", "overlaps 232.0.0.0/8, which is source-specific"),
        ("239.192.0.0/14", "ff3e::/16", "overlaps ff3e::/32, which is source-specific"),
        ("239.192.0.0/14", "10.0.0.0/8", "is not a range of groups"),
        ("239.192.0.0/14", "239.192.0.0/28", "is smaller than min_space"),
        ("[masc]\n", '[masc]\nwait = "30d"\n', "long_claim must be at least"),
        ("[masc]\n", '[masc]\nwait = "soon"\n', "masc.wait: 'soon' is not a time"),
        ("[masc]\n", '[masc]\nexchange = "239.193.0.0/16"\n', "is for top-level domains"),
        ('role = "child"', 'role = "internal"', "internal is for the nodes of our own AS65001"),
        ('address = "203.0.113.6"', 'address = "203.0.113.1"', "is listed twice"),
    ],
)
def test_a_wrong_masc_section(tmp_path, old, new, message):
    with pytest.raises(BadInput, match=re.escape(message)):
        checked(tmp_path, MASC.replace(old, new))


DCM, AREAS = ((ROOT / name).read_text() for name in ("conf/dcm.toml", "conf/labs/dcm.toml"))
BORDER = NODE + '[dcm]\naddress = "192.0.2.1"\narea = 1\npeers = ["10.255.1.1"]\n'


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (DCM, "area = 1", "area = 1\nmask = 0xffff", "dcm.mask: 0xffff has 16 bits set"),
        (DCM, '"10.255.1.3"', '"10.255.1.1"', "dcm.neighbors: 10.255.1.1 is our own address"),
        (DCM, '"192.0.2.1"', '"fd00::1"', "dcm.peers: fd00::1 cannot be reached"),
        (DCM, "candidate = true", "", "dcm.peers: these are for the border, or with candidate"),
        (DCM, "area = 1", 'area = 1\ncells = ["10.255.1.9"]', "dcm.mobile_groups: with cells"),
        (BORDER, "area = 1", "area = 1\ncandidate = true", "the border cannot be a DCR"),
        (BORDER, '"192.0.2.1"\narea', '"10.0.0.1"\narea', "must be the forwarder's, 192.0.2.1"),
        (AREAS, '["b1"]', '["b11"]', "routers.b2.links: 'b11' cannot be one; did you mean 'b1'?"),
        (AREAS, ', links = ["b1"]', "", "routers.b2: no links lead from it to campus"),
        (AREAS, "area = 3, candidate = true", "area = 3", "area 3 needs a router with candidate"),
        (AREAS, "bb2 = {}", "bb2 = { hosts = 1 }", "bb2.area: a candidate, or a router with hosts"),
        (AREAS, "bb2 = {}", 'bb2 = {}\nfar = { links = ["bb2"] }', "that name is another node's"),
        (AREAS, '["d3"]', '["d1"]', "routers.d2.cells: 'd1' cannot be one"),
        (AREAS, "bb2 = {}", "bb2 = { link = [] }", "unknown key; did you mean 'links'?"),
    ],
    ids=lambda value: "" if len(value) > 80 else value[:30],
)
def test_wrong_areas(tmp_path, text, old, new, message):
    assert (old in text, checked(tmp_path, text)["warnings"]) == (True, [])
    with pytest.raises(BadInput, match=re.escape(message)):
        checked(tmp_path, text.replace(old, new))


FORWARDER, GATEWAY, ROOT_CONTROLLER, CM_LAB = (
    (ROOT / "conf" / f"{name}.toml").read_text()
    for name in ("cm-forwarder", "cm-gateway", "cm-root", "labs/cm")
)


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (FORWARDER, '"100M"', '"fast"', "capacity.eth1: 'fast' is not a rate"),
        (FORWARDER, '"change this password"', '"short"', "cm.password: give the domain's"),
        (FORWARDER, '"10.255.0.2"', '"10.255.0.1"', "cm.gateways: 10.255.0.1 is listed twice"),
        (GATEWAY, 'address = "10.255.0.1"', 'address = "10.255.0.9"', "our own 10.255.0.9 among"),
        (GATEWAY, '"239.193.0.1"', '"239.9.0.1"', "gateway.groups: 239.9.0.1 is outside cm.pool"),
        (GATEWAY, '"239.1.0.0/16"', '"239.193.1.0/24"', "239.193.1.0/24 lies in pool"),
        (GATEWAY, '"239.193.0.0/16"', '"232.0.0.0/8"', "link-local or source-specific"),
        (
            GATEWAY,
            "ospf =",
            'links = [["10.0.0.1", "10.0.0.2"]]\nospf =',
            "this or links, not both",
        ),
        (ROOT_CONTROLLER, "asn = 65002", "asn = 65001", "domains: AS65001 is listed 2 times"),
        (CM_LAB, '["m1"], tree', '["m3"], tree', "domains.mid.cm.gateways: 'm3' cannot be one"),
        (CM_LAB, '"root1", "root2"', '"root1", "far"', "cm.roots: 'far' cannot be one"),
        (CM_LAB, 'tunnel_ends = ["w1"', 'tunnel_ends = ["wg"', "tunnel_ends: 'wg' cannot be one"),
        (CM_LAB, "{ m1 = ", "{ mid = ", "m2.capacity: 'mid' is not among its links"),
        (CM_LAB, "w1 = {", "w1 = { area = 1,", "routers.w1.area: this is for DCM"),
    ],
    ids=lambda value: "" if len(value) > 80 else value[:30],
)
def test_wrong_cm(tmp_path, text, old, new, message):
    report = checked(tmp_path, text)
    assert (old in text, report["warnings"], "change" in str(report)) == (True, [], False)
    with pytest.raises(BadInput, match=re.escape(message)):
        checked(tmp_path, text.replace(old, new))


def test_one_mistake_is_one_line(tmp_path):
    with pytest.raises(BadInput) as caught:
        checked(tmp_path, LAB.replace("65001", '"x"').replace('"triangle"', '"a b"'))
    assert [line.split(": ")[1] for line in str(caught.value).splitlines()] == [
        "name",
        "domains.core.asn",
    ]
