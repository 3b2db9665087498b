"""The daemon's path from strain to updates, in one process and without a broker."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import scipy.fft

from ....configs import Settings
from ....core.errors import NoUsableData
from ....core.inference.engine import Engine
from ....core.scan import Scanner
from ....core.sources.priors import Prior
from ....core.strain.blocks import StrainBlock
from ....core.strain.detectors import responses, sidereal_angle
from ....core.strain.snapshot import SAMPLE_RATE_HZ, Snapshot
from ....core.strain.spectrum import Spectrum
from ....core.units import NS_PER_S
from ....stream.events.candidate import Tick, Update
from ....stream.events.tracker import Tracker
from ....stream.ingest.buffers import StrainBuffers
from ....stream.workers.jobs import Answer
from .injections import row_of

_DRAWS_PER_SOURCE = 64


def conditioned(
    seconds: Iterable[Sequence[StrainBlock]],
    settings: Settings,
    wanted: Callable[[int], bool] = lambda end_gps: True,
) -> Iterator[Snapshot]:
    """A snapshot at each wanted whole second, with spectra tracked from the strain."""
    buffers = StrainBuffers(settings.conditioning)
    for blocks in seconds:
        for block in blocks:
            buffers.append(block)
        end_gps = (blocks[0].start_ns + blocks[0].end_ns) // 2 // NS_PER_S + 1
        buffers.advance(end_gps * NS_PER_S)
        if wanted(end_gps) and (snapshot := buffers.snapshot(end_gps * NS_PER_S)):
            yield snapshot


def spectra_of(snapshot: Snapshot) -> dict[str, Spectrum]:
    """The noise that each detector's whitening assumes."""
    frequencies_hz = scipy.fft.rfftfreq(snapshot.n_samples, 1 / SAMPLE_RATE_HZ)
    spectra = {}
    for strain in snapshot.strains:
        low_hz, high_hz = strain.whitening.band_hz
        inside = np.flatnonzero((frequencies_hz >= low_hz) & (frequencies_hz <= high_hz))[::16]
        gain = np.abs(strain.whitening.response(snapshot.n_samples)[inside])
        spectra[strain.detector] = Spectrum(frequencies_hz[inside], 2 / SAMPLE_RATE_HZ / gain**2)
    return spectra


def updates_from(
    snapshots: Iterable[Snapshot], settings: Settings, scanner: Scanner, engine: Engine
) -> Iterator[Update]:
    """What a replay at full speed would publish, had it scanned only these seconds.

    The UPDATE in all classes is left out: telescopes have moved by then.
    """
    tracker = Tracker(settings, lossless=True)
    for snapshot in snapshots:
        triggers = tuple(scanner.process(snapshot, look_back_s=1))
        tracker.observe(Tick(snapshot, 0.0, False, triggers))
        while job := tracker.next_job():
            try:
                if job.request.all_classes and len(engine.classes) > 1:
                    raise NoUsableData("studies stop at the first final alert")
                answer = Answer(job.name, engine.infer(job.snapshot, job.request))
            except NoUsableData as error:
                answer = Answer(job.name, no_data=str(error))
            if update := tracker.conclude(answer):
                yield update
        for settlement in tracker.take_settlements():
            scanner.settle(*settlement)


def detectable_source(
    prior: Prior, detectors: Sequence[str], merger_gps: float, rng: np.random.Generator
) -> dict[str, float]:
    """A draw from the prior, each direction and orientation as often as its volume makes it."""
    draws = prior.sample(_DRAWS_PER_SOURCE, rng)
    longitude, cosine = draws["ra"] - sidereal_angle(merger_gps), np.cos(draws["theta_jn"])
    patterns = responses(detectors, longitude, draws["dec"])[0]
    patterns *= np.exp(-2j * draws["psi"])
    squares = (patterns.real * (1 + cosine**2) / 2) ** 2 + (patterns.imag * cosine) ** 2
    volume = squares.sum(axis=0) ** 1.5
    chosen = int(rng.choice(len(volume), p=volume / volume.sum()))
    return row_of(draws, chosen) | {"geocent_time": merger_gps}
