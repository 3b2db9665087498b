"""The flow's density, the trainer, and model files."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from chirpwatch.configs.loading import load
from chirpwatch.core.errors import InputError
from chirpwatch.core.inference.intrinsic.proposals import DEFENSIVE
from chirpwatch.core.inference.intrinsic.refine import refine
from chirpwatch.core.inference.result import InferenceSettings
from chirpwatch.core.sources.priors import Prior
from chirpwatch.models import load_engine
from chirpwatch.models.intrinsic.flow import PosteriorFlow
from chirpwatch.models.intrinsic.simulator import Simulator
from chirpwatch.models.storage import SHIPPED_CONFIG, SHIPPED_MODEL, load_network
from chirpwatch.models.training.config import NetworkSettings, ScheduleSettings, TrainingConfig
from chirpwatch.models.training.trainer import Trainer
from chirpwatch.tools.cli import main

TINY = TrainingConfig(
    network=NetworkSettings(32, 1, 8, 16, 4),
    schedule=ScheduleSettings(4, 8, 15, 16, 50, 4, 2, 3e-3),
)


@pytest.fixture(scope="module")
def shipped():
    return load_network(SHIPPED_MODEL)


def test_shipped_network_is_small_and_made_from_the_committed_configuration(shipped):
    assert SHIPPED_MODEL.stat().st_size < 10e6
    assert shipped.config == load(TrainingConfig, SHIPPED_CONFIG)


def test_shipped_network_is_efficient_on_new_events(shipped):
    examples = Simulator(shipped.config).examples(40, shipped.flow, np.random.default_rng(99))
    assert np.median(examples.efficiency) > 0.7


def test_draws_have_the_density_that_the_flow_reports(shipped):
    rng = np.random.default_rng(0)
    proposal = shipped.density(refine(Simulator(shipped.config).chirp(rng)))
    points, log_density = proposal.draw(20_000, rng)
    assert np.median(np.abs(log_density - proposal.log_density(points))) < 1e-4
    # A normalised density has E_flow[1 / (flow + broad)] * broad = E_broad[flow / (flow + broad)].
    broad, broad_density = DEFENSIVE.draw(40_000, rng)
    from_flow = 1 / (1 + np.exp(log_density - DEFENSIVE.log_density(points)))
    from_broad = 1 / (1 + np.exp(broad_density - proposal.log_density(broad)))
    assert from_flow.mean() == pytest.approx(from_broad.mean(), rel=0.08)


def test_training_learns_and_resumes_exactly(tmp_path, shipped):
    whole = list(Trainer(TINY, tmp_path / "whole.safetensors").run())
    unseen = Simulator(TINY).examples(64, shipped.flow, np.random.default_rng(1))
    untrained, trained = (
        -flow.log_density(unseen.targets, flow.embed(unseen.features)).mean().item()
        for flow in (PosteriorFlow(TINY.network), load_network(tmp_path / "whole.safetensors").flow)
    )
    assert trained < untrained - 0.1

    for progress in Trainer(TINY, tmp_path / "parts.safetensors").run():
        if progress.rounds_done == 3:
            break
    resumed = list(Trainer(TINY, tmp_path / "parts.safetensors").run())
    assert resumed == whole[2:]
    assert load_network(tmp_path / "parts.safetensors").config == TINY

    with pytest.raises(InputError, match="another configuration"):
        Trainer(replace(TINY, seed=1), tmp_path / "parts.safetensors")


def test_train_command_refuses_a_misspelt_setting(tmp_path, capsys):
    (tmp_path / "t.toml").write_text("[schedule]\nround = 3\n")
    assert main(["train", "--config", str(tmp_path / "t.toml")]) == 2
    assert "schedule.rounds" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("metadata", "cause"),
    [
        (None, "not a chirpwatch model"),
        ({"format": "chirpwatch model", "format_version": "3"}, "needs a newer"),
        ({"format": "chirpwatch model", "format_version": "1", "config": "{"}, "not a readable"),
        ({"format": "chirpwatch model", "format_version": "1", "config": "{}"}, "do not fit"),
    ],
)
def test_bad_model_files_are_named(tmp_path, metadata, cause):
    save_file({"x": torch.zeros(1)}, tmp_path / "m.safetensors", metadata)
    with pytest.raises(InputError, match=f"m.safetensors: .*{cause}"):
        load_network(tmp_path / "m.safetensors")


def test_the_device_setting_is_resolved(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert load_engine(Prior(), InferenceSettings(), "auto").prior == Prior()
    with pytest.raises(InputError, match=r"daemon\.device: cuda was asked for"):
        load_engine(Prior(), InferenceSettings(), "cuda")


def test_a_truncated_model_file_is_named(tmp_path):
    (tmp_path / "m.safetensors").write_bytes(SHIPPED_MODEL.read_bytes()[:1000])
    with pytest.raises(InputError, match="not a readable model file"):
        load_network(tmp_path / "m.safetensors")
