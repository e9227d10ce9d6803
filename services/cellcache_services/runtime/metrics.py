"""Prometheus metrics that are read when scraped, so that a request pays only for adding to an integer."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, Literal

from fastapi import FastAPI, Response
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector


@dataclass(frozen=True)
class Metric:
    """A metric's one declaration. It is exposed as `cellcache_<name>`, and a counter ends in `_total`."""

    name: str
    help: str
    read: Callable[[], float | Mapping[str, float]]
    """The value now; with a `label`, one for each of the label's values."""
    kind: Literal["counter", "gauge"] = "counter"
    label: str | None = None


def counter(meaning: str) -> Any:
    """Declares a field of a service's tally, a dataclass, as a counter."""
    return field(default=0, metadata={"help": meaning})


def counters_of(tally: Any, prefix: str = "") -> Iterator[Metric]:
    """A metric for each field that `counter` declared."""
    for declared in fields(tally):
        if meaning := declared.metadata.get("help"):
            yield Metric(prefix + declared.name, meaning, partial(getattr, tally, declared.name))


class _Readings(Collector):
    def __init__(self, metrics: Iterable[Metric]) -> None:
        self._metrics = tuple(metrics)

    def collect(self) -> Iterator[CounterMetricFamily | GaugeMetricFamily]:
        for metric in self._metrics:
            kind = CounterMetricFamily if metric.kind == "counter" else GaugeMetricFamily
            family = kind(
                f"cellcache_{metric.name}", metric.help, labels=[metric.label] if metric.label else []
            )
            reading = metric.read()
            if isinstance(reading, Mapping):
                for label, value in reading.items():
                    family.add_metric([str(label)], value)
            else:
                family.add_metric([], reading)
            yield family


def expose_metrics(app: FastAPI, path: str, metrics: Iterable[Metric]) -> CollectorRegistry:
    """Serve the metrics and the process's own at `path`. Histograms can join the registry returned."""
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Readings(metrics))

    @app.get(path, response_class=Response, summary="Metrics in Prometheus's text format")
    async def read_metrics() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return registry
