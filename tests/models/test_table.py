"""The table that the network corrects, and the densities that it is drawn through."""

import numpy as np

from chirpwatch.configs.loading import load
from chirpwatch.models.intrinsic.network import untrained_flow
from chirpwatch.models.intrinsic.simulator import Simulator
from chirpwatch.models.training.config import TrainingConfig


def test_the_table_alone_is_close_to_the_fast_posterior():
    config = load(TrainingConfig, "train-lvk-table")
    flow = untrained_flow(config.network)
    examples = Simulator(config).examples(16, flow, np.random.default_rng(5))
    assert np.median(examples.efficiency) > 0.7
