"""The reports as Prometheus metrics. Their names are public: docs/operations.md lists them."""

from collections.abc import Iterable, Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from frmd.control import Report, Show

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

GAUGES = {
    "carriers": "Other domains' carrier routes",
    "groups": "Groups with members in the domain",
    "flows": "Senders with cached FRM headers",
    "filter_bytes": "The size of our group filter",
    "filter_false_positives": "The chance that a group we do not want matches our filter",
    "lans": "LANs that we are on",
    "leases": "MASC leases",
    "bgmp_groups": "Groups with BGMP state",
    "dcm_groups": "Groups with DCM state",
    "dcm_labels": "Labels that other DCRs have told us",
    "dcm_ranges": "Ranges of groups that we serve as DCR",
    "dcm_flows": "Senders whose tunnels we have at hand as DCR",
    "cm_entries": "Entries that CM's tables have made in this forwarder",
    "cm_active": "1 if this is the domain's active gateway",
    "cm_forwarders": "Forwarders that this gateway can program",
    "cm_groups": "Groups that have a tree of this gateway's",
    "cm_admissions": "Hosts that this gateway has admitted, once for each group",
    "cm_reserved_bits": "Bits a second that this gateway has reserved, summed over links",
    "cm_unmet": "Groups with a reservation that no longer fits",
    "cm_root_groups": "Groups whose tunnels this root controller is responsible for",
}


class _Snapshot(Collector):
    def __init__(self, metrics: Iterable[Metric]) -> None:
        self._metrics = list(metrics)

    def collect(self) -> Iterable[Metric]:
        return self._metrics


async def render(show: Show) -> bytes:
    status = await show("status", None)
    sessions = await show("peers", None)
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    counters = _counters(await show("counters", None))
    registry.register(_Snapshot([*_state(status), _sessions(sessions), *counters]))
    return generate_latest(registry)


def _state(status: Report) -> Iterator[Metric]:
    about = {key: str(status.get(key, "")) for key in ("version", "asn", "mode", "dataplane")}
    info = GaugeMetricFamily("exacast_info", "What this node is", labels=list(about))
    info.add_metric(list(about.values()), 1)
    yield info
    for key in (key for key in GAUGES if key in status):
        yield GaugeMetricFamily(f"exacast_{key}", GAUGES[key], status[key])
    missing = len(status.get("lans_missing", ()))
    yield GaugeMetricFamily("exacast_lans_missing", "Configured LANs that we are not on", missing)
    reloaded = status["reload_error"] is None
    yield GaugeMetricFamily("exacast_last_reload_ok", "1 unless the last reload failed", reloaded)
    yield CounterMetricFamily(
        "exacast_exabgp_restarts", "Restarts of ExaBGP", status["exabgp_restarts"]
    )


def _sessions(by_protocol: Report) -> Metric:
    up = GaugeMetricFamily(
        "exacast_session_up", "1 if the session is established", labels=["protocol", "peer", "asn"]
    )
    states: dict[tuple[str, str, str], bool] = {}
    for protocol, peers in by_protocol.items():
        for peer in peers:  # MASC siblings may have several sessions at one address
            labels = protocol, peer["address"], str(peer["asn"])
            states[labels] = states.get(labels, True) and peer["state"] == "established"
    for labels, state in states.items():
        up.add_metric(labels, state)
    return up


def _counters(report: Report) -> Iterator[Metric]:
    for section, meanings in report["meanings"].items():
        by_engine = section in ("packets", "drops")
        labels = ["name", "engine"] if by_engine else ["name"]
        family = CounterMetricFamily(
            f"exacast_{section}", f"The counters {section}.*", labels=labels
        )
        for name in meanings:
            for engine, counts in (
                report["engines"].items() if by_engine else [("", report[section])]
            ):
                family.add_metric([name, engine][: len(labels)], counts[name])
        yield family
