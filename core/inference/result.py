"""What is asked of one inference, and what it answers."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from ..errors import InputError
from ..sources.classes import DEFAULT_WAVEFORM
from ..sources.parameters import Guess
from ..units import Array
from ..waveform.approximants import require_waveform

if TYPE_CHECKING:  # LAL takes a second to load
    from ..sources.equation_of_state import EquationOfState

ProposalName = Literal["network", "network+adapted", "adapted"]
PENDING_CAVEAT = "masses may differ"
"""Ends the warning of every quick answer. It reports no failed check."""


@dataclass(frozen=True)
class InferenceSettings:
    effective_samples: int = 5000
    max_samples: int = 400_000
    """Draws after which a result is returned, flagged, even if it has too few effective ones."""
    model: str = "default"
    """A model file, ``default`` for the shipped network, or ``none``."""
    exact_likelihood: bool = False
    """Weigh with the full-resolution sum instead of the binned one. Slow."""
    comoving_volume: bool = False
    """Reweight distances from uniform in Euclidean volume to uniform in comoving volume."""
    waveform: str = DEFAULT_WAVEFORM
    """Of pairs of neutron stars."""
    calibration_amplitude: float = 0.05
    calibration_phase_deg: float = 3.0
    """These two are the standard deviations at each node, for a detector with no envelope."""

    def __post_init__(self) -> None:
        require_waveform("inference.waveform", self.waveform)
        for name, most in (("calibration_amplitude", 0.3), ("calibration_phase_deg", 20.0)):
            if not 0 <= getattr(self, name) <= most:
                raise InputError(f"inference.{name}: must lie between 0 and {most:g}")
        if not 1 <= self.effective_samples <= self.max_samples:
            raise InputError(
                f"inference.effective_samples: must lie between 1 and inference.max_samples "
                f"({self.max_samples}), got {self.effective_samples}"
            )


@dataclass(frozen=True)
class TidalConstraint:
    """Takes the place of the prior on the tides. Masses that it cannot support get no weight."""

    equation_of_state: "EquationOfState"
    typical_redshift: float
    """Only steers the proposal: each sample is weighed at its own redshift."""


@dataclass(frozen=True)
class Request:
    guesses: tuple[Guess, ...]
    """Starting points for one merger; the one that refines best is used."""
    seed: int = 0
    sky: tuple[float, float] | None = None
    """Right ascension and declination in radians, if known."""
    time_budget_s: float | None = None
    """Stop drawing after this long. None makes the result a function of data and seed alone."""
    tides: TidalConstraint | None = None
    all_classes: bool = True
    """If not, only the class that fits best is sampled, which is quicker."""
    without: tuple[str, ...] = ()
    """Detectors to leave out."""
    heard_to_hz: float | None = None
    """The top of the band of an earlier posterior, for `Posterior.power_since`."""
    hurry_after_s: float | None = None
    """After this long, enough samples for a map will do. The result is then provisional."""


@dataclass(frozen=True, eq=False)
class SkyMap:
    """A multi-order HEALPix map in equatorial coordinates, with IGWN's distance layers."""

    uniq: Array
    probability_density: Array
    """Per steradian."""
    distance_mu_mpc: Array
    distance_sigma_mpc: Array
    distance_norm: Array
    distance_mean_mpc: float
    distance_std_mpc: float
    area_90_deg2: float


@dataclass(frozen=True, eq=False)
class Posterior:
    """Weighted samples, evidence and sky map of one merger, over all source classes.

    Attributes
    ----------
    samples
        Columns of equal length: the 17 parameters under Bilby's names, ``weight`` (which sums to
        1), ``log_likelihood``, derived columns, and the calibration nodes.
    quantiles
        For each parameter and derived column, the 5%, 50% and 95% points.
    sky_map
        A multi-order HEALPix map with distance layers, and its ``area_90_deg2``.
    merger_time_gps, snr, snr_by_detector
        The median time at the geocentre, and the matched-filter SNR of the best fit.
    log_bayes_factor, log_bayes_factor_error
        Against Gaussian noise, for one merger from the whole prior within one second.
    source_classes
        For each class, its ``probability`` and its own ``log_bayes_factor``.
    n_effective, efficiency
        The effective sample size, and its share of all draws.
    warnings
        One line for each way in which the result may be wrong. Read them first.

    Examples
    --------
    >>> low, median, high = posterior.quantiles["chirp_mass"]
    >>> print(f"{median:.2f}")
    1.25
    >>> weights = posterior.samples["weight"]
    >>> print(f"{np.average(posterior.samples['chirp_mass'], weights=weights):.2f}")
    1.25
    """

    samples: dict[str, Array]
    """The 17 parameters, ``weight``, ``log_likelihood``, then derived columns such as
    ``chi_eff``, ``lambda_tilde``, ``mass_1_source`` and ``mass_2_source``."""
    sky_map: SkyMap
    best_fit: Guess
    """Where to start from at the next cutoff."""
    merger_time_gps: float
    data_end_gps: float
    f_min_hz: float
    f_max_hz: float
    includes_merger: bool
    """Whether the data reach past the merger, so that no later cutoff adds signal."""
    snr: float
    snr_by_detector: dict[str, float]
    log_bayes_factor: float
    """Against Gaussian noise, for one merger from the whole prior within one second."""
    log_bayes_factor_error: float
    n_samples: int
    n_effective: float
    proposal: ProposalName
    quantiles: dict[str, tuple[float, float, float]]
    warnings: tuple[str, ...]
    """One line for each way in which this result falls short."""
    inference_seconds: float
    sky_map_seconds: float
    source_classes: dict[str, dict[str, float | None]] = field(default_factory=dict)
    """Name -> ``probability`` and ``log_bayes_factor``, which is None if none of it fits at all."""
    class_of_sample: Array | None = None
    """For each sample, its place in ``source_classes``."""
    pending_classes: tuple[str, ...] = ()
    """Those that could fit too, but were not sampled."""
    is_provisional: bool = False
    """Classes, or samples, were left out to answer sooner."""
    rate_volume_mpc3: float | None = None
    """The classes' volumes, each times its share of the merger rate."""
    disagreeing: tuple[str, ...] = ()
    """Detectors that were left out because they disagree."""
    is_black_holes: bool = False
    """Two black holes, or a glitch like them, explain the signal. The samples then mean nothing."""
    power_since: float = 0.0
    """If the model fits badly: SNR^2 found without it above the request's ``heard_to_hz``."""

    @property
    def efficiency(self) -> float:
        return self.n_effective / self.n_samples
