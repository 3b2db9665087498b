"""A broker that needs no installing: librdkafka's mock cluster, on a free loopback port."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import Producer

from ...configs.service import BrokerSettings


class EmbeddedBroker:
    """Speaks Kafka over TCP to any process. Keeps about 5 MiB a partition, in memory only."""

    def __init__(self) -> None:
        logger = logging.getLogger("chirpwatch.embedded")
        self._host = Producer({"test.mock.num.brokers": 1, "logger": logger, "log_level": 3})
        (broker,) = self._host.list_topics(timeout=30).brokers.values()
        self.address = f"{broker.host}:{broker.port}"

    def close(self) -> None:
        # The cluster lives exactly as long as the client that hosts it.
        vars(self).pop("_host", None)

    def __enter__(self) -> "EmbeddedBroker":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@contextmanager
def named_or_embedded(broker: BrokerSettings) -> Iterator[BrokerSettings]:
    """The broker that the settings name, or else an embedded one for as long as this lasts."""
    if broker.address is not None:
        yield broker
        return
    with EmbeddedBroker() as embedded:
        yield BrokerSettings(embedded.address)
