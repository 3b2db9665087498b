import argparse
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import chirpwatch.configs
from chirpwatch.configs import Settings, load_settings
from chirpwatch.core.errors import InputError
from chirpwatch.tools.options import on_device

TEXT = """# a comment
format_version = 1

[prior]
chirp_mass = [1.1, 1.3]
distance_mpc = [1, 100]

[psd]
H1 = "spectra/h1.txt"

[source.channels.V1]
state = "ignored"
"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("configs") / "settings.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_editors_write_them(path, encoding, newline):
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    settings = load_settings(path)
    assert settings.prior.chirp_mass == (1.1, 1.3)
    assert settings.psd == {"H1": path.parent / "spectra/h1.txt"}
    assert settings.source.channel("V1").state == "ignored"
    assert settings.scan == Settings().scan


def test_presets_load_and_default_is_the_default():
    assert load_settings("default") == load_settings(None)
    assert load_settings("cluster").source.folder == Path("/dev/shm/kafka")
    assert Path(chirpwatch.configs.__file__).with_name("default.toml").is_file()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[prior]\nchirpmass = [1, 2]", "did you mean 'prior.chirp_mass'"),
        ("[priors]\nmax_spin = 0.1", "did you mean 'prior'"),
        ("effective_samples = 5", "did you mean 'inference.effective_samples'"),
        ("[source.channels.H1]\ntopik = 'a'", "did you mean 'source.channels.H1.topic'"),
        ("[inference]\neffective_samples = true", "inference.effective_samples: input should"),
        ("[follow]\nmin_log_bayes_factor = nan", "follow.min_log_bayes_factor: must be a number"),
        ("[prior]\nchirp_mass = [2, 1]", "prior.chirp_mass: needs 0 < low < high"),
        ("[source]\nwire = 'json'", "source.wire: input should be 'arrow'"),
        ("[source]\ndetectors = ['H2']", "unknown detector 'H2'"),
        ("[broker]\naddress = 'localhost'", "HOST:PORT"),
        ("[broker.client]\n'sasl.password' = 'hunter2'", "sasl.password is a secret"),
        ("[broker.client]\nsasl.password = 'hunter2'", "sasl.password is a secret"),
        ("format_version = 2", "format_version"),
        ("[prior", "not valid TOML"),
    ],
)
def test_a_bad_setting_gets_one_line(path, text, cause):
    path.write_text(text)
    with pytest.raises(InputError, match=cause) as error:
        load_settings(path)
    assert str(error.value).startswith(str(path))
    assert "\n" not in str(error.value) and "hunter2" not in str(error.value)


def test_a_missing_file_lists_the_presets():
    with pytest.raises(InputError, match=r"no such preset \(.*default"):
        load_settings("defaults")


@given(
    key=st.sampled_from(
        ["prior", "prior.max_spin", "prior.mass_1", "psd.H1", "source.channels", "daemon.out"]
    ),
    value=st.sampled_from(["1", "-1.5", "'a'", "[]", "[1, 'a']", "{a = 1}", "2020-01-01", "inf"])
    | st.text(max_size=8),
)
def test_any_text_gives_settings_or_an_input_error(path, key, value):
    path.write_text(f"{key} = {value}")
    try:
        assert isinstance(load_settings(path), Settings)
    except InputError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", {"bns": 500, "bns-high-spin": 500, "nsbh": 1500}),
        ("[prior]", {"custom": 500}),
        ("prior.distance_mpc = [1, 100]", {"custom": 100}),
        ("source_classes = ['nsbh', 'bns']\nmax_distance_mpc = 500", {"bns": 500, "nsbh": 500}),
        ("chirp_mass_range = [3, 9]", {"nsbh": 1500}),
    ],
)
def test_the_classes_and_their_distances(path, text, expected):
    path.write_text(text)
    found = [(each.name, each.prior.distance_mpc[1]) for each in load_settings(path).classes]
    assert found == list(expected.items())


def test_the_waveform_is_set_for_pairs_of_stars_only(path):
    path.write_text("inference.waveform = 'IMRPhenomPv2_NRTidalv2'\n[calibration]\nH1 = 'h.txt'")
    settings = load_settings(path)
    assert [each.waveform[-5:] for each in settings.classes] == ["dalv2", "dalv2", "Tides"]
    assert settings.calibration == {"H1": path.parent / "h.txt"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("source_classes = ['bbh']", "source_classes: choose among bns"),
        ("source_classes = []", "source_classes: choose among bns"),
        ("chirp_mass_range = [9, 20]", "no class has chirp masses"),
        ("inference.waveform = 'TaylorF2'", "inference.waveform: no waveform 'TaylorF2'"),
        ("calibration.X1 = 'a'", "calibration: unknown detector"),
        ("inference.calibration_amplitude = 5", "must lie between 0 and 0.3"),
    ],
)
def test_bad_choices_of_sources_are_named(path, text, cause):
    path.write_text(text)
    with pytest.raises(InputError, match=cause):
        load_settings(path)


def test_reading_a_configuration_loads_neither_jax_nor_torch():
    code = "import sys, chirpwatch.configs as c; c.load_settings('cosmic-explorer').classes; "
    code += "sys.exit(bool({'jax', 'torch'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("text", "devices"),
    [
        ("", ("cpu", "cpu")),
        ('device = "cuda"', ("cuda", "cuda")),
        ('device = "auto"\nscan.device = "auto"', ("auto", "auto")),
        ('daemon.device = "cuda"', ("cpu", "cuda")),
    ],
)
def test_one_device_governs_every_section(path, text, devices):
    path.write_text(text)
    settings = load_settings(path)
    assert (settings.scan.device, settings.daemon.device) == devices


@pytest.mark.parametrize(
    ("text", "cause"),
    [('device = "cpu"\nscan.device = "cuda"', "contradicts"), ('device = "gpu"', ": device: ")],
)
def test_a_bad_device_is_named(path, text, cause):
    path.write_text(text)
    with pytest.raises(InputError, match=cause):
        load_settings(path)


@pytest.mark.parametrize(("flag", "hidden"), [(None, False), ("auto", False), ("cpu", True)])
def test_gpus_are_hidden_only_if_nothing_is_to_use_them(path, monkeypatch, flag, hidden):
    monkeypatch.setattr(os, "environ", {})
    path.write_text('daemon.device = "cuda"')
    on_device(load_settings(path), argparse.Namespace(device=flag))
    assert os.environ == ({"CUDA_VISIBLE_DEVICES": "", "JAX_PLATFORMS": "cpu"} if hidden else {})
