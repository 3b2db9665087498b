"""The scan on a device that is not the CPU."""

import numpy as np
import pytest
import torch

from chirpwatch.core.scan import Scanner, ScanSettings
from chirpwatch.core.scan.filtering import lanes
from chirpwatch.core.sources.classes import CLASSES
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


def test_a_stride_gives_the_same_triggers_there_with_a_handful_of_transfers(scene, monkeypatch):
    data, classes = scene(["H1", "L1", "V1"]), tuple(CLASSES.values())
    data.add(1.3, 0.4, 20)
    data.remove("L1", -9, -8)
    data.remove("V1", -140, -2)
    expected = data.scan(Scanner(classes, ScanSettings()), [1])
    with second_device() as second:
        monkeypatch.setattr(lanes, "torch_device", lambda *_: str(second.device))
        monkeypatch.setattr(lanes, "_build", lanes._build.__wrapped__)
        scanner = Scanner(classes, ScanSettings())
        found = data.scan(scanner, [1])
        second.counts.clear()
        assert data.scan(scanner, [3]) == []
    assert (second.counts["uploads"], second.counts["reads"]) == (2, 3)
    ((_, there),), ((_, here),) = found, expected
    assert there.guess.intrinsic == here.guess.intrinsic
    assert there.rank == pytest.approx(here.rank, abs=0.01)
    assert there.snr_by_detector == pytest.approx(here.snr_by_detector, rel=1e-4)
