"""One stream of structured lines on standard error, librdkafka's among them."""

import logging
import sys
from typing import Any

import structlog


class _StandardError:
    """Looked up at each write, because a progress bar swaps it while it is on screen."""

    def write(self, text: str) -> None:
        sys.stderr.write(text)

    def flush(self) -> None:
        sys.stderr.flush()


def configure_logging(log_format: str = "text", level: int = logging.INFO) -> None:
    shared: list[Any] = [
        structlog.stdlib.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        structlog.processors.format_exc_info,
    ]
    # The plain formatter, since rich's would print local variables, and with them secrets.
    text = structlog.dev.ConsoleRenderer(
        colors=False, exception_formatter=structlog.dev.plain_traceback
    )
    renderer = structlog.processors.JSONRenderer() if log_format == "json" else text
    handler = logging.StreamHandler(_StandardError())
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(renderer, foreign_pre_chain=shared))
    logger = logging.getLogger("chirpwatch")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(level)
    structlog.configure(
        processors=[*shared, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=lambda *_: logger,
        wrapper_class=structlog.make_filtering_bound_logger(level),
    )
