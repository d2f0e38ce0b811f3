import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

pytest.register_assert_rewrite("tests.support")

_LONGEST = (
    "docker",
    "cm",
    "um",
    "masc",
    "routers",
    "borders",
    "bgmp",
    "dcm",
    "install",
    "reload",
    "faults",
)
_skipped = []


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail the run if any test is skipped")


def pytest_collection_modifyitems(items):
    # The longest files start first, so that no worker is left running alone at the end.
    order = {f"test_{name}": place for place, name in enumerate(_LONGEST, -len(_LONGEST))}
    items.sort(
        key=lambda item: order.get(item.path.stem, 0) if item.path.parent.name == "labs" else 1
    )
    for item in items:
        if item.path.parent.name == "labs" and os.geteuid() != 0:
            item.add_marker(pytest.mark.skip(reason="lab tests need root"))


def pytest_runtest_logreport(report):
    if report.skipped:
        _skipped.append(report.nodeid)


pytest_collectreport = pytest_runtest_logreport


def pytest_sessionfinish(session):
    if _skipped and session.config.getoption("--no-skips"):
        print(f"\nskipped, which --no-skips forbids: {', '.join(_skipped)}")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
