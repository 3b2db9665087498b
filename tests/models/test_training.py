"""The flow's density, the trainer, and model files."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from scipy.special import expit

from chirpwatch.configs.loading import load
from chirpwatch.core.errors import InputError
from chirpwatch.core.inference.intrinsic.proposals import DEFENSIVE
from chirpwatch.core.inference.result import InferenceSettings
from chirpwatch.core.sources.priors import Prior
from chirpwatch.models import load_engine
from chirpwatch.models.intrinsic.features import N_FEATURES
from chirpwatch.models.intrinsic.network import FlowDensity, untrained_flow
from chirpwatch.models.intrinsic.simulator import Simulator
from chirpwatch.models.storage import SHIPPED_CONFIG, SHIPPED_MODEL, load_network, read_tensors
from chirpwatch.models.training.config import NetworkSettings, ScheduleSettings, TrainingConfig
from chirpwatch.models.training.trainer import Trainer
from chirpwatch.tools.cli import main
from tests.second_device import second_device

TINY = TrainingConfig(
    network=NetworkSettings(16, 1, 8, 16, corrects="table"),
    schedule=ScheduleSettings(4, 8, 8, 16, 50, 4, 2, 1e-2),
)


@pytest.fixture(scope="module")
def shipped():
    return load_network(SHIPPED_MODEL)


@torch.no_grad()
def loss(flow, features, targets):
    return -flow.log_density(targets, flow.embed(features)).mean().item()


def test_shipped_network_is_small_and_made_from_the_committed_configuration(shipped):
    assert SHIPPED_MODEL.stat().st_size < 1e6
    assert shipped.config == load(TrainingConfig, SHIPPED_CONFIG)


def test_the_table_is_efficient_on_new_events_and_the_shipped_network_improves_on_it(shipped):
    simulator = Simulator(shipped.config)
    untrained = simulator.untrained_flow()
    unseen = simulator.examples(32, untrained, np.random.default_rng(99), repeats=4)
    assert np.median(unseen.efficiency) > 0.75
    before, after = (loss(x, unseen.features, unseen.targets) for x in (untrained, shipped.flow))
    assert after < before - 0.01


@pytest.mark.parametrize("corrects", ["profile", "table"])
def test_draws_have_the_density_that_the_flow_reports(shipped, corrects):
    torch.manual_seed(0)
    rng, flow = np.random.default_rng(0), untrained_flow(replace(TINY.network, corrects=corrects))
    for weights in flow.parameters():
        weights.data += 0.15 * torch.randn_like(weights)
    if corrects == "table":
        seen = Simulator(TINY).examples(1, shipped.flow, rng).features[:1]
    else:
        seen = 0.3 * torch.randn(1, N_FEATURES)
    proposal = FlowDensity(flow, flow.embed(seen))
    points, log_density = proposal.draw(20_000, rng)
    assert np.median(np.abs(log_density - proposal.log_density(points))) < 1e-4
    # A normalised density has E_flow[1 / (flow + broad)] * broad = E_broad[flow / (flow + broad)].
    broad, broad_density = DEFENSIVE.draw(40_000, rng)
    from_flow = expit(DEFENSIVE.log_density(points) - log_density)
    from_broad = expit(proposal.log_density(broad) - broad_density)
    assert from_flow.mean() == pytest.approx(from_broad.mean(), rel=0.05)


def test_a_second_device_draws_the_same_with_one_read(shipped):
    seen = Simulator(TINY).examples(1, shipped.flow, np.random.default_rng(0)).features[:1]
    here = FlowDensity(shipped.flow, shipped.flow.embed(seen)).draw(5000, np.random.default_rng(1))
    with second_device() as second:
        flow = load_network(SHIPPED_MODEL, second.device).flow
        proposal = FlowDensity(flow, flow.embed(seen))
        second.counts.clear()
        there = proposal.draw(5000, np.random.default_rng(1))
        assert (second.counts["uploads"], second.counts["reads"]) == (1, 1)
    np.testing.assert_allclose(np.column_stack(there), np.column_stack(here), atol=1e-3)


def test_a_round_of_training_reads_a_second_device_twice(tmp_path):
    schedule = ScheduleSettings(3, 8, 3, 8, 8, 1, 3)
    with second_device() as second:
        rounds = Trainer(replace(TINY, schedule=schedule), tmp_path / "m", second.device).run()
        next(rounds)
        second.counts.clear()
        assert np.isfinite(next(rounds).training_loss)
        assert second.counts["reads"] == 2 and second.counts["uploads"] < 10


def test_training_learns_and_resumes_exactly(tmp_path):
    whole = list(Trainer(TINY, tmp_path / "whole.safetensors").run())
    stored = read_tensors(tmp_path / "whole.checkpoint", "checkpoint")[0]
    untrained, trained = (
        loss(flow, stored["data/features"], stored["data/targets"])
        for flow in (
            untrained_flow(TINY.network),
            load_network(tmp_path / "whole.safetensors").flow,
        )
    )
    assert trained < untrained - 0.02

    for progress in Trainer(TINY, tmp_path / "parts.safetensors").run():
        if progress.rounds_done == 3:
            break
    resumed = list(Trainer(TINY, tmp_path / "parts.safetensors").run())
    assert resumed == whole[2:]
    assert load_network(tmp_path / "parts.safetensors").config == TINY

    with pytest.raises(InputError, match="another configuration"):
        Trainer(replace(TINY, seed=1), tmp_path / "parts.safetensors")
    # With no --config, a checkpoint goes on under its own.
    assert main(["train", "--out", str(tmp_path / "parts.safetensors")]) == 0
    assert load_network(tmp_path / "parts.safetensors").config == TINY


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
