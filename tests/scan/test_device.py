"""The scan on a device that is not the CPU."""

import numpy as np
import pytest
import torch

from tests.second_device import second_device


def test_the_stand_in_refuses_what_a_gpu_refuses_and_counts_transfers():
    with second_device() as second:
        there = torch.as_tensor(np.arange(4.0), device=second.device)
        with pytest.raises(RuntimeError, match="one device"):
            there + torch.ones(4)
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()
        total = there * 2 + torch.ones(4, device=second.device)
        assert total.cpu().numpy().tolist() == [1, 3, 5, 7]
        assert total.sum().item() == 16
        assert len(total[total > 2]) == 3
        assert (second.counts["uploads"], second.counts["reads"]) == (1, 3)
