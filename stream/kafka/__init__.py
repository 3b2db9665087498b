"""Kafka clients, the embedded broker, and the producer of strain."""

from .embedded import EmbeddedBroker
from .producer import StrainProducer

__all__ = ["EmbeddedBroker", "StrainProducer"]
