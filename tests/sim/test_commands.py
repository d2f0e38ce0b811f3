"""`exacast sim`, as it is typed."""

import csv
import json

import pytest

from tests.support.labs import exacast

RUNS = {
    "frm --ases 150": {"efficiency_tree", "efficiency_topology", "missed", "duplicates"},
    "masc --domains 2 --children 3 --days 40": {"utilization", "grib_mean", "overlaps"},
    "bgmp --ases 40 --trials 2": {"stretch"},
    "dcm --groups 50": {"largest_table", "pim_largest_table", "pim_backbone_table", "joins"},
    "cm --routers 300 --trials 1": {"by_size"},
    "um --ases 50 --islands 3 --members 4 --trials 1": {"by_island_size", "missed", "duplicates"},
}


@pytest.mark.parametrize(("command", "fields"), RUNS.items())
def test_json_csv_and_plot_of_one_seed_agree(command, fields, tmp_path):
    table, plot = tmp_path / "out.csv", tmp_path / "out.svg"
    done = exacast("sim", *command.split(), "--json", "--csv", table, "--plot", plot)
    report = json.loads(done.stdout)
    assert fields <= report.keys()
    first = next(value for value in report.values() if isinstance(value, list))
    with table.open() as file:
        rows = list(csv.DictReader(file))
    assert rows == [{key: str(row[key]) for key in rows[0]} for row in first]
    assert "(figure" in plot.read_text()
    again = exacast("sim", *command.split()).stdout
    assert all(value in again for value in rows[-1].values())


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("frm --members 66", "a fraction above 0 and up to 1"),
        ("frm --rib a --topology b", "only one of"),
        ("frm --topology missing.txt", "cannot read missing.txt: No such file"),
        ("frm --ases 20 --source 99", "AS99 is not in the topology"),
        ("frm --ases 20 --deployed 0.001", "no route to another FRM domain"),
        ("frm --topology x.csv --csv x.csv", "x.csv is the input"),
        ("bgmp --ases 2", "need three ASes"),
        ("masc --plot figure.doc", "ends in .svg"),
        ("bgmp --csv /nowhere/out.csv", "cannot write /nowhere/out.csv"),
    ],
)
def test_bad_input_names_its_cause(command, words):
    done = exacast("sim", *command.split())
    assert (done.returncode, done.stdout, words in done.stderr) == (2, "", True), done.stderr
