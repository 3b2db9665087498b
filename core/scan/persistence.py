"""The background as plain arrays, which outlive a restart and a change of classes or cutoffs.

Version 1 held the histograms of one prior, under one fingerprint of it and all its cutoffs.
Version 2 names each histogram's owner, and adds the false alarms and the slides held back.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from ..errors import InputError
from ..sources.classes import BNS, SourceClass
from ..sources.parameters import Guess, Intrinsic
from ..sources.priors import Prior
from ..units import Array
from .background import N_BINS, Background
from .classes import is_sparse
from .filtering import MatchedFilter
from .settings import ScanSettings
from .slides import Hold, Key, Slides, Verdict, ZeroLag

STATE_VERSION = 2
_RANK_VERSION = 3
"""Raise it with any change to the banks or the ranking statistic that moves the ranks of noise."""

_VERSION_1_CUTOFFS_HZ = (29.0, 32.0, 38.0, 49.0, 56.0)
"""The default of its time."""


def owner_of(kind: SourceClass, f_low_hz: float) -> str:
    """Equal for classes whose banks rank noise alike, at whichever cutoffs."""
    prior = _alike(kind.prior)
    unusual = () if prior.max_spin_2 is None else (prior.max_spin_2,)
    return _digest(_RANK_VERSION, *_limits(prior), f_low_hz, *unusual, *[-1] * is_sparse(kind))


def name_of(search: MatchedFilter, detectors: Sequence[str]) -> str:
    """Of a histogram among its owner's. A second harmonic changes the ranks, and so the name."""
    name = f"{search.cutoff_hz:g} {''.join(detectors)}"
    return f"{name} sidebands" if search.plan.effort.sidebands else name


def _alike(prior: Prior) -> Prior:
    """The ``bns`` class only adds the lightest 1.4% to the paper's prior.

    A rank includes its template's prior weight, so such templates add as little to the noise.
    """
    (lowest, highest), papers_lowest = prior.chirp_mass, Prior().chirp_mass[0]
    # The same holds for the first share, where several scanners divide the chirp masses.
    is_bns = _limits(replace(prior, chirp_mass=BNS.prior.chirp_mass)) == _limits(BNS.prior)
    if is_bns and lowest == BNS.prior.chirp_mass[0] and highest > papers_lowest:
        return replace(prior, chirp_mass=(papers_lowest, highest))
    return prior


def to_arrays(
    owners: Sequence[str], backgrounds: Mapping[Key, Background], holds: Sequence[Hold]
) -> dict[str, Array]:
    keys = sorted(backgrounds)
    ordered = [backgrounds[key] for key in keys]
    alarms = [(row, *alarm) for row, each in enumerate(ordered) for alarm in each.false_alarms]
    return {
        "format_version": np.array(STATE_VERSION),
        "bank": np.array(owners, dtype=str),
        "owners": np.array([key.owner for key in keys], dtype=str),
        "names": np.array([key.name for key in keys], dtype=str),
        "counts": np.array([each.counts for each in ordered]).reshape(-1, N_BINS),
        "seconds": np.array([each.seconds for each in ordered]).reshape(-1, 2),
        "false_alarms": np.array(alarms, float).reshape(-1, 3),
        "holds": np.array(json.dumps([vars(each) for each in holds], default=_plain)),
    }


def from_arrays(
    state: Mapping[str, Array], classes: Mapping[str, SourceClass], settings: ScanSettings
) -> tuple[dict[Key, Background], list[Hold]]:
    """``classes`` are the scanner's, by owner. Histograms of other owners are kept, unused."""
    try:
        version = int(state["format_version"])
        if version == 1:
            state = _from_version_1(state, classes, settings)
        elif version != STATE_VERSION:
            raise InputError(f"saved background: has version {version}, not {STATE_VERSION}")
        names = [str(name) for name in state["names"]]
        counts = np.array(state["counts"], float).reshape(len(names), N_BINS)
        seconds = np.array(state["seconds"], float).reshape(len(names), 2)
        keys = [Key(str(owner), name) for owner, name in zip(state["owners"], names, strict=True)]
        backgrounds = list(map(Background, counts, seconds))
        alarms = np.array(state["false_alarms"], float).reshape(-1, 3)
        for row, rank, weight in alarms.tolist():
            backgrounds[int(row)].add_false_alarm(rank, weight)
        holds = [_hold(**each) for each in json.loads(str(state["holds"]), parse_constant=int)]
        owners = {*np.ravel(state["bank"]).tolist(), *(key.owner for key in keys)}
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"saved background: incomplete or damaged ({error})") from None
    if owners.isdisjoint(classes):
        raise InputError("saved background: was made with another prior or another scan.f_low_hz")
    amounts = (counts, seconds, alarms[:, 2], np.abs(alarms))
    if not all(np.all(np.isfinite(each) & (each >= 0)) for each in amounts):
        raise InputError("saved background: holds negative or non-finite counts")
    return dict(zip(keys, backgrounds, strict=True)), holds


def _from_version_1(
    state: Mapping[str, Array], classes: Mapping[str, SourceClass], settings: ScanSettings
) -> dict[str, Array]:
    """Its fingerprint can only be recognised, so the cutoffs that it may have had are tried."""
    named_hz = sorted({float(str(name).split()[0]) for name in state["names"]})[:-1]
    owners = {
        _digest(3, *_limits(_alike(kind.prior)), settings.f_low_hz, *cutoffs_hz): owner
        for owner, kind in classes.items()
        if not is_sparse(kind)
        for cutoffs_hz in (named_hz, settings.cutoffs_hz, _VERSION_1_CUTOFFS_HZ)
    }
    owner = owners.get(str(state["bank"]), "unknown")
    return {
        **state,
        "bank": np.array([owner]),
        "owners": np.array([owner] * len(state["names"])),
        "false_alarms": np.zeros((0, 3)),
        "holds": np.array("[]"),
    }


def _hold(until_gps: float, verdict: Verdict, fits: Any, slides: Any, zero_lags: Any) -> Hold:
    if verdict not in get_args(Verdict):
        raise ValueError(f"no such verdict: {verdict!r}")
    return Hold(
        float(until_gps),
        verdict,
        [
            (Guess(Intrinsic(*map(float, chirp)), float(merger_gps)), float(top_hz))
            for (chirp, merger_gps), top_hz in fits
        ],
        [Slides(Key(*key), np.array(ranks, float), float(span_s)) for key, ranks, span_s in slides],
        [ZeroLag(Key(*key), float(rank), float(weight)) for key, rank, weight in zero_lags],
    )


def _plain(value: Any) -> Any:
    if isinstance(value, Guess):
        return [value.intrinsic, value.merger_time_gps]
    return np.asarray(value).tolist()


def _limits(prior: Prior) -> tuple[float, ...]:
    masses = (*prior.chirp_mass, *prior.mass_1, *prior.mass_2)
    return (*masses, prior.max_spin, prior.max_lambda_1, prior.max_lambda_2)


def _digest(*numbers: float) -> str:
    return hashlib.sha256(np.array(numbers, dtype="<f8").tobytes()).hexdigest()[:24]
