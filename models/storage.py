"""Model files and checkpoints: safetensors, with a format version and the configuration."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

import pydantic
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from ..core.errors import InputError
from .all_parameters.bands import Bands
from .all_parameters.flow import AllParameterFlow
from .all_parameters.network import TrainedAllParameterNetwork
from .intrinsic.network import TrainedNetwork, untrained_flow
from .training.config import TrainingConfig

FORMAT_VERSION = 2
"""Of a network that corrects a table. The other kinds are written as version 1."""
SHIPPED_MODEL = Path(__file__).with_name("lvk.safetensors")
SHIPPED_CONFIG = "train-lvk-table"


def checkpoint_beside(model_path: Path) -> Path:
    return model_path.with_suffix(".checkpoint")


def write_tensors(
    path: Path, kind: str, tensors: Mapping[str, torch.Tensor], config: TrainingConfig
) -> None:
    """The file is replaced whole or not at all."""
    metadata = {
        "format": f"chirpwatch {kind}",
        "format_version": str(FORMAT_VERSION if config.network.corrects == "table" else 1),
        "config": json.dumps(asdict(config)),
    }
    on_host = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_bytes(save(on_host, metadata))
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def read_tensors(path: Path, kind: str) -> tuple[dict[str, torch.Tensor], TrainingConfig]:
    if not path.is_file():
        raise InputError(f"{path}: no such {kind} file")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != f"chirpwatch {kind}":
                raise InputError(f"{path}: not a chirpwatch {kind} file")
            if (version := metadata.get("format_version")) not in ("1", str(FORMAT_VERSION)):
                raise InputError(f"{path}: format version {version} needs a newer chirpwatch")
            config = pydantic.TypeAdapter(TrainingConfig).validate_json(metadata.get("config", ""))
            return {name: file.get_tensor(name) for name in file.keys()}, config  # noqa: SIM118
    except (SafetensorError, OSError, pydantic.ValidationError) as error:
        raise InputError(f"{path}: not a readable {kind} file: {error}".splitlines()[0]) from None


def load_network(path: Path, device: str = "cpu") -> TrainedNetwork | TrainedAllParameterNetwork:
    tensors, config = read_tensors(path, "model")
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(f"{path}: some weights are not finite")
    network: TrainedNetwork | TrainedAllParameterNetwork
    try:
        if config.all_parameters is None:
            network = TrainedNetwork(untrained_flow(config.network), config)
        else:
            bands = Bands(tensors["edges_hz"].numpy(), tensors["usual_levels"].numpy())
            network = TrainedAllParameterNetwork(AllParameterFlow(config, bands), config)
        network.flow.load_state_dict(tensors)
    except (RuntimeError, KeyError, ValueError):
        raise InputError(f"{path}: the weights do not fit the stored configuration") from None
    network.flow.to(device).eval()
    return network
