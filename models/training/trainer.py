"""Train a flow on events simulated as it goes. Stopping and resuming changes nothing."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...core.errors import InputError
from ..all_parameters.simulator import AllParameterSimulator
from ..intrinsic.simulator import Simulator
from ..storage import checkpoint_beside, read_tensors, write_tensors
from .config import TrainingConfig

_TARGETS_PER_STEP = 32
_VALIDATION_REPEATS = 16
_WARM_UP_SHARE = 0.02
_HEAD_START_ROUNDS = 6
"""Rounds' worth of events simulated at first, so that the earliest are not learnt by heart."""


@dataclass(frozen=True)
class Progress:
    rounds_done: int
    training_loss: float
    efficiency: float
    """Median over this round's events, which the flow had not seen, under the fast likelihood."""
    validation_loss: float | None
    """Only in rounds that end with a checkpoint."""


class Trainer:
    def __init__(self, config: TrainingConfig, model_path: Path, device: str = "cpu") -> None:
        self._config, self._schedule = config, config.schedule
        self._model_path = model_path
        self.checkpoint_path = checkpoint_beside(model_path)
        kind = Simulator if config.all_parameters is None else AllParameterSimulator
        self._simulator: Any = kind(config)
        self._remembers = self._schedule.remembered_events > self._schedule.events_per_round
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(config.seed)
            self._flow: Any = self._simulator.untrained_flow().to(device)
        self._optimiser = torch.optim.AdamW(self._flow.parameters(), weight_decay=0.03, fused=True)
        self._device = next(self._flow.parameters()).device
        # The all-parameter flow's events can outgrow a GPU's memory.
        self._home = self._device if config.all_parameters is None else torch.device("cpu")
        self._data = {name: torch.empty(0, device=self._home) for name in ("features", "targets")}
        self.rounds_done = 0
        if self.checkpoint_path.exists():
            self._resume()

    @property
    def n_weights(self) -> int:
        return sum(each.numel() for each in self._flow.parameters())

    def run(self, most_rounds: int | None = None) -> Iterator[Progress]:
        """With ``most_rounds``, stop at a checkpoint after that many more."""
        last = min(self._schedule.rounds, self.rounds_done + (most_rounds or self._schedule.rounds))
        if self.rounds_done == 0:
            held_out = self._simulator.examples(
                self._schedule.validation_events, self._flow, self._rng(0), _VALIDATION_REPEATS
            )
            self._data |= {"held_features": held_out.features, "held_targets": held_out.targets}
        elif self.rounds_done == self._schedule.rounds:
            self._save()
        while self.rounds_done < last:
            rng = self._rng(self.rounds_done + 1)
            efficiency = self._simulate(rng)
            losses = [self._step(*each) for each in enumerate(zip(*self._plan(rng), strict=True))]
            # The round's one read. A step that is not finite spoils every loss after it.
            if not np.isfinite(loss := torch.stack(losses).mean().item()):
                raise FloatingPointError(f"the loss is {loss} in round {self.rounds_done + 1}")
            self.rounds_done += 1
            validation_loss = None
            due = self.rounds_done % self._schedule.rounds_per_checkpoint == 0
            if due or self.rounds_done == last:
                with torch.no_grad():
                    held = self._data["held_features"], self._data["held_targets"]
                    validation_loss = torch.stack(list(self._losses(*held))).sum().item()
                if not np.isfinite(validation_loss):
                    raise FloatingPointError(f"the validation loss is {validation_loss}")
                self._save()
            yield Progress(self.rounds_done, float(loss), efficiency, validation_loss)

    def _rng(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self._config.seed, number])

    def _simulate(self, rng: np.random.Generator) -> float:
        rounds = _HEAD_START_ROUNDS if self._remembers and not self.rounds_done else 1
        fresh = self._simulator.examples(rounds * self._schedule.events_per_round, self._flow, rng)
        for name, new in (("features", fresh.features), ("targets", fresh.targets)):
            joined = torch.cat([self._data[name], new]) if self._remembers else new
            self._data[name] = joined[-self._schedule.remembered_events :]
        return float(np.median(fresh.efficiency))

    def _plan(self, rng: np.random.Generator) -> tuple[torch.Tensor, torch.Tensor]:
        """The events of each of the round's steps, and which of their targets it takes."""
        steps, size = self._schedule.steps_per_round, self._schedule.events_per_step
        n_events, n_targets = self._data["targets"].shape[:2]
        if self._remembers:
            # Recent events have the better targets, and have been seen less.
            events = n_events - 1 - (rng.triangular(0, 0, 1, (steps, size)) * n_events).astype(int)
        else:
            # Every so-manyth, since neighbours share a local prior.
            events = np.arange(steps * size).reshape(size, steps).T % n_events
        targets = np.argsort(rng.random((steps, n_targets)), axis=1)[:, :_TARGETS_PER_STEP]
        return torch.tensor(events).to(self._home), torch.tensor(targets).to(self._home)

    def _step(self, step: int, rows: tuple[torch.Tensor, torch.Tensor]) -> torch.Tensor:
        schedule, (events, chosen) = self._schedule, rows
        done = (self.rounds_done + (step + 1) / schedule.steps_per_round) / schedule.rounds
        factor = min(done / _WARM_UP_SHARE, (1 + np.cos(np.pi * done)) / 2 + 0.005)
        self._optimiser.param_groups[0]["lr"] = float(schedule.learning_rate * factor)
        features, targets = self._data["features"], self._data["targets"]
        self._optimiser.zero_grad()
        parts = []
        for part in self._losses(features[events], targets[events][:, chosen]):
            part.backward()
            parts.append(part.detach())
        torch.nn.utils.clip_grad_norm_(self._flow.parameters(), 2.0)
        self._optimiser.step()
        return torch.stack(parts).sum()

    def _losses(self, features: torch.Tensor, targets: torch.Tensor) -> Iterator[torch.Tensor]:
        """Each pass's share of the mean loss."""
        size = self._schedule.events_per_pass
        for seen, wanted in zip(features.split(size), targets.split(size), strict=True):
            log_density = self._flow.log_density(wanted.to(self._device), self._flow.embed(seen))
            yield -log_density.mean() * (len(seen) / len(features))

    def _save(self) -> None:
        tensors = {f"flow/{name}": value for name, value in self._flow.state_dict().items()}
        for name, value in self._data.items():
            kept = self._remembers or name.startswith("held")
            tensors[f"data/{name}"] = value if kept else torch.empty(0)
        for index, state in self._optimiser.state_dict()["state"].items():
            tensors |= {f"optimiser{index}/{name}": value for name, value in state.items()}
        tensors["progress/rounds"] = torch.tensor(self.rounds_done)
        write_tensors(self.checkpoint_path, "checkpoint", tensors, self._config)
        write_tensors(self._model_path, "model", self._flow.state_dict(), self._config)

    def _resume(self) -> None:
        tensors, config = read_tensors(self.checkpoint_path, "checkpoint")
        if config != self._config:
            raise InputError(
                f"{self.checkpoint_path}: made with another configuration; "
                "delete it or choose another --out"
            )
        groups: dict[str, dict[str, torch.Tensor]] = {}
        for key, value in tensors.items():
            group, name = key.split("/")
            groups.setdefault(group, {})[name] = value
        self._flow.load_state_dict(groups.pop("flow"))
        self._data = {name: each.to(self._home) for name, each in groups.pop("data").items()}
        self.rounds_done = int(groups.pop("progress")["rounds"])
        state = {int(group.removeprefix("optimiser")): part for group, part in groups.items()}
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": state})
