import os
import sys
import uuid
from pathlib import Path

import pytest

from chirpwatch.stream.kafka import EmbeddedBroker

# The stand-ins are a module of their own because worker processes run them too.
sys.path.insert(0, str(Path(__file__).parent))


@pytest.fixture
def broker():
    """The address of the broker named in CHIRPWATCH_TEST_BROKER, or of a new embedded one."""
    if address := os.environ.get("CHIRPWATCH_TEST_BROKER"):
        yield address
    else:
        with EmbeddedBroker() as embedded:
            yield embedded.address


@pytest.fixture
def prefix():
    """Keeps this test's topics apart from every other's on a shared broker."""
    return f"test-{uuid.uuid4().hex[:8]}"
