"""Chunked kernels, and what can be checked of a GPU without one."""

import json

import numpy as np
import pytest
import torch

from chirpwatch.configs import load_settings
from chirpwatch.core.compute.jax_setup import jax, jnp
from chirpwatch.core.compute.kernels import calls_of, gathered, kernel, over_chunks, shaped_for_gpu
from chirpwatch.models import load_engine
from chirpwatch.stream.files.envelopes import envelopes_from
from chirpwatch.tools.bench import device
from chirpwatch.tools.bench.calls_peer import profiled
from chirpwatch.tools.cli import main
from tests.cuda_lowering import RUN_BY, imprecise_products, lowering_for_cuda


@kernel(cpu_chunk=64)
def doubled(chunk, count, rows):
    return over_chunks(lambda x: (2 * x, jnp.full(x.shape[-1], x.shape[-1])), chunk, count, rows)


@pytest.mark.parametrize("count", [0, 1, 64, 65, 4096, 4097, 9000])
def test_any_number_of_rows_in_either_devices_chunks(count):
    rows = np.random.default_rng(0).random((2, count))

    def check(chunk):
        values, sizes = gathered([doubled(*call) for call in calls_of(rows)], count)
        assert np.array_equal(values, 2 * rows) and sizes.tolist() == [chunk] * count

    check(64)
    with shaped_for_gpu():
        check(4096)


def test_every_kernel_of_the_daemon_keeps_its_precision_on_a_gpu():
    settings, elsewhere = load_settings(None), sum(RUN_BY.values(), ())
    engine = load_engine(settings.classes, settings.inference, calibration=envelopes_from(settings))
    with lowering_for_cuda(lambda module: not module.startswith(elsewhere)) as never_run:
        engine.warm_up()
    assert not never_run


def test_a_product_at_default_precision_would_be_noticed():
    matrix = np.ones((4, 4), np.float32)
    for precision, count in (("default", 1), (None, 0)):
        traced = jax.jit(lambda a, how=precision: jnp.matmul(a, a, precision=how)).trace(matrix)
        assert (
            len(imprecise_products(traced.lower(lowering_platforms=("cuda",)).as_text())) == count
        )


def test_calls_are_counted_in_and_outside_kernels():
    call = next(calls_of(np.ones((2, 1000))))
    assert profiled(lambda: np.asarray(doubled(*call)[0] + 1), 1)["calls"] == 2


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_bench_says_in_one_line_that_there_is_no_gpu(capsys):
    assert main(["bench", "--device", "cuda"]) == 2
    out, error = capsys.readouterr()
    assert not out and error.count("\n") == 1 and "no CUDA device" in error


def test_bench_tells_a_device_that_errs_from_one_that_agrees(tmp_path, monkeypatch, capsys):
    """A GPU's chunks give the CPU's posterior and triggers, but its likelihood is made to err."""
    config, errors = tmp_path / "narrow.toml", iter([0.0, 0.05])
    config.write_text("[prior]\nchirp_mass = [1.19, 1.205]\n[inference]\neffective_samples = 500\n")
    exact = device.log_likelihood
    monkeypatch.setattr(device, "log_likelihood", lambda *given: exact(*given) + next(errors))
    words = ["--device", "cpu", "--repeats", "1", "--config", str(config), "--out", str(tmp_path)]
    assert main(["bench", *words]) == 2
    assert "disagrees with the CPU on ln L" in capsys.readouterr().err
    rows = json.loads((tmp_path / "bench.json").read_text())["tables"][1]["rows"]
    assert [row["agrees"] for row in rows[:4]] == ["NO", "yes", "yes", "yes"]
    assert rows[0]["difference"] == pytest.approx(0.05, abs=0.002)
    assert len(rows) == 9 and all(row["CPU"] > 0 for row in rows)
