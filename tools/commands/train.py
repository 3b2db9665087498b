"""``chirpwatch train``: train a proposal network, or resume where a checkpoint left off."""

import argparse
from pathlib import Path

from ...core.compute.device import confine_to, torch_device
from ...core.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", metavar="FILE", help="default: the shipped network's, or the checkpoint's")
    add(
        "--out",
        type=Path,
        default=Path("model.safetensors"),
        metavar="FILE",
        help="default: model.safetensors; a checkpoint beside it is resumed",
    )
    add("--seed", type=int, metavar="N", help="in place of the configuration's")
    add("--rounds", type=int, metavar="N", help="stop after N more, at a checkpoint")
    add("--device", choices=["cpu", "cuda", "auto"], default="auto")


def run(arguments: argparse.Namespace) -> None:
    confine_to(arguments.device)
    from dataclasses import replace

    from rich.progress import Progress

    from ...configs.loading import load
    from ...core.compute.jax_setup import use_device
    from ...models.storage import SHIPPED_CONFIG, checkpoint_beside, read_tensors
    from ...models.training.config import TrainingConfig
    from ...models.training.trainer import Trainer
    from ...stream.storage.results import prepare_output

    if arguments.out.is_dir():
        raise InputError(f"--out {arguments.out}: is a folder; name the model file")
    if arguments.config is None and (checkpoint := checkpoint_beside(arguments.out)).exists():
        config = read_tensors(checkpoint, "checkpoint")[1]
    else:
        config = load(TrainingConfig, arguments.config or SHIPPED_CONFIG)
    if arguments.seed is not None:
        config = replace(config, seed=arguments.seed)
    if arguments.rounds is not None and arguments.rounds < 1:
        raise InputError(f"--rounds must be at least 1, got {arguments.rounds}")
    prepare_output(arguments.out.parent)
    device = torch_device(arguments.device, "--device")
    use_device(arguments.device, "--device")
    trainer = Trainer(config, arguments.out, device)

    rounds = config.schedule.rounds
    print(
        f"{trainer.n_weights:,} weights on {device}, from round {trainer.rounds_done}", flush=True
    )
    with Progress(transient=True) as progress:
        bar = progress.add_task("training", total=rounds, completed=trainer.rounds_done)
        for report in trainer.run(arguments.rounds):
            progress.update(bar, completed=report.rounds_done)
            if report.validation_loss is not None:
                print(
                    f"round {report.rounds_done}/{rounds}  loss {report.training_loss:.3f}  "
                    f"validation {report.validation_loss:.3f}  efficiency {report.efficiency:.0%}",
                    flush=True,
                )
    if trainer.rounds_done < rounds:
        print(f"Wrote {arguments.out}; run this again to go on from {trainer.checkpoint_path}.")
    else:
        print(f"Wrote {arguments.out}; {trainer.checkpoint_path} can now be deleted.")
