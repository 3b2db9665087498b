"""Settings of the streaming service. They live here because ``stream`` imports ``configs``."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from ..core.compute.device import Device
from ..core.errors import InputError
from ..core.strain.detectors import DETECTOR_NAMES

SECONDS_PER_DAY = 86_400.0
USUAL_SKY_ORDER = 11
"""BAYESTAR's finest. Stock tools rasterise a map at its finest order, which takes 6 GB at 12."""
_KAFKA_MIN_SESSION_S = 6.0
"""A stock broker's ``group.min.session.timeout.ms``."""
_ADDRESS = re.compile(r"(\w[\w.-]*|\[[0-9a-fA-F:]+\]):([0-9]{1,5})")
_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,249}")
_URL = re.compile(r"[a-z]+://(?![^/]*@)([^\s{}]|\{event_id\}){1,2000}")
_SECRET_PROPERTY = re.compile(r"password|secret|passphrase|key\.pem|jaas|oauthbearer\.config")


def require_positive(section: str, settings: object, *names: str) -> None:
    for name in names:
        if not 0 < getattr(settings, name) < math.inf:
            raise InputError(f"{section}.{name}: must be positive, got {getattr(settings, name)}")


def _require_topics(section: str, settings: object, *names: str) -> None:
    for name in names:
        if not _TOPIC.fullmatch(getattr(settings, name)):
            raise InputError(
                f"{section}.{name}: {getattr(settings, name)!r} is no Kafka topic name"
            )


def require_detectors(setting: str, names: Iterable[str]) -> None:
    for name in names:
        if name not in DETECTOR_NAMES:
            raise InputError(
                f"{setting}: unknown detector {name!r}; use {', '.join(DETECTOR_NAMES)}"
            )


def require_network(setting: str, names: Sequence[str]) -> None:
    require_detectors(setting, names)
    if not names or len(set(names)) < len(names):
        raise InputError(f"{setting}: name at least one detector, and none twice")


def read_secret(setting: str, path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeDecodeError):
        raise InputError(f"{setting}: cannot read {path} as text") from None


@dataclass(frozen=True)
class BrokerSettings:
    address: str | None = None
    """``HOST:PORT``, or several with commas between. None starts the embedded broker."""
    client: dict[str, str | int | bool] = field(default_factory=dict)
    """librdkafka properties, passed to every client."""
    client_from_env: dict[str, str] = field(default_factory=dict)
    """Secret properties: name -> the environment variable that holds the value."""
    client_from_file: dict[str, Path] = field(default_factory=dict)
    """Secret properties: name -> the file that holds the value."""

    def __post_init__(self) -> None:
        for part in self.address.split(",") if self.address is not None else ():
            found = _ADDRESS.fullmatch(part.strip())
            if not found or not 0 < int(found[2]) < 65536:
                # The text is not repeated: a URL may hold a password.
                raise InputError("broker address: must have the form HOST:PORT")
        for name in filter(_SECRET_PROPERTY.search, self.client):
            raise InputError(
                f"broker.client: {name} is a secret; name its source in broker.client_from_env "
                "or broker.client_from_file"
            )


@dataclass(frozen=True)
class Channel:
    """Where one detector's data are. ``SourceSettings.channel`` fills in what is left empty."""

    topic: str = ""
    state_topic: str = ""
    """Arrow only: a topic holds one data type, so state vectors have their own."""
    strain_name: str = ""
    state_name: str = ""
    strain_id: int = 0
    state_id: int = 0
    sample_rate_hz: int = 16384
    """Arrow only, for messages with no ``sample_rate_hz`` header. Frames state their own."""
    ready_bits: int | None = None
    """Bits of the state vector that must all be set for strain to be analysed."""
    no_injection_bits: int | None = None
    """Bits that are all set unless a hardware injection is under way."""
    state: Literal["required", "optional", "ignored"] | None = None
    """Whether strain that comes with no state vector is dropped, or analysed."""
    folder: Path | None = None
    """For ``wire = "folder"``: this detector's frames, in place of what ``source.folder`` gives."""


_LIGO = Channel(
    strain_name="GDS-CALIB_STRAIN_CLEAN",
    state_name="GDS-CALIB_STATE_VECTOR",
    ready_bits=0x3,
    no_injection_bits=0x1E0,
    state="required",
)
_USUAL_CHANNELS = {
    "V1": replace(
        _LIGO,
        strain_name="Hrec_hoft_16384Hz",
        state_name="DQ_ANALYSIS_STATE_VECTOR",
        ready_bits=0x403,
        state="optional",
    ),
    # Bit 1 is "locked", as in pyomicron. The strain's name is the O3GK archive's.
    "K1": replace(
        _LIGO,
        strain_name="DAC-STRAIN_C20",
        state_name="DET-DQ_STATE_VECTOR",
        ready_bits=0x2,
        no_injection_bits=0,
    ),
}


@dataclass(frozen=True)
class SourceSettings:
    wire: Literal["arrow", "lldd", "folder", "flight"] = "arrow"
    detectors: tuple[str, ...] = ("H1", "L1", "V1")
    channels: dict[str, Channel] = field(default_factory=dict)
    folder: Path | None = None
    """For ``wire = "folder"``: has a sub-folder for each detector, or ``{detector}`` in it."""
    flight_url: str | None = None
    """For ``wire = "flight"``: ``grpc://HOST:PORT`` or ``grpc+tls://HOST:PORT``."""
    flight_token_file: Path | None = None
    """Holds a SciToken. None connects without one."""
    late_timeout_s: float = 2.0
    """The longest that one detector's data wait for another's."""
    refill_s: float = 256.0
    """How far back the broker or folder is read at start-up."""
    max_lag_s: float = 300.0
    """Data further than this behind the newest are buffered but not scanned."""

    def __post_init__(self) -> None:
        require_network("source.detectors", self.detectors)
        require_detectors("source.channels", self.channels)
        require_positive("source", self, "late_timeout_s", "refill_s", "max_lag_s")
        for detector in self.detectors if self.wire == "folder" else ():
            self.frame_folder(detector)
        scheme, _, address = (self.flight_url or "").partition("://")
        named = scheme in ("grpc", "grpc+tls") and _ADDRESS.fullmatch(address)
        if self.wire == "flight" and not named:
            raise InputError("source.flight_url: must be grpc://HOST:PORT or grpc+tls://HOST:PORT")
        for detector in self.channels:
            section, channel = f"source.channels.{detector}", self.channel(detector)
            _require_topics(section, channel, "topic", "state_topic")
            require_positive(section, channel, "sample_rate_hz")
            for name in ("strain_id", "state_id", "ready_bits", "no_injection_bits"):
                if not 0 <= getattr(channel, name) < 2**32:
                    raise InputError(f"{section}.{name}: must fit 32 unsigned bits")

    @property
    def is_on_kafka(self) -> bool:
        return self.wire in ("arrow", "lldd")

    def channel(self, detector: str) -> Channel:
        """The detector's settings, completed with the low-latency conventions of O4."""
        given, usual = self.channels.get(detector, Channel()), _USUAL_CHANNELS.get(detector, _LIGO)
        quiet_bits = given.no_injection_bits
        return replace(
            given,
            topic=given.topic or f"chirpwatch.strain.{detector}",
            state_topic=given.state_topic or f"chirpwatch.state.{detector}",
            strain_name=f"{detector}:{(given.strain_name or usual.strain_name).split(':')[-1]}",
            state_name=f"{detector}:{(given.state_name or usual.state_name).split(':')[-1]}",
            ready_bits=usual.ready_bits if given.ready_bits is None else given.ready_bits,
            no_injection_bits=usual.no_injection_bits if quiet_bits is None else quiet_bits,
            state=given.state or usual.state,
        )

    def frame_folder(self, detector: str) -> Path:
        """Where the detector's frames appear."""
        if (own := self.channel(detector).folder) is not None:
            return own
        if self.folder is None:
            raise InputError('source.folder: must be given when source.wire is "folder"')
        if "{detector}" in str(self.folder):
            return Path(str(self.folder).replace("{detector}", detector))
        return self.folder / detector


@dataclass(frozen=True)
class FollowSettings:
    """When a candidate is analysed, and what is published."""

    min_snr: float = 7.0
    """Network SNR at which a trigger starts inference."""
    min_log_bayes_factor: float = 5.0
    significant_far_hz: float = 1 / (30 * SECONDS_PER_DAY)
    low_significance_far_hz: float = 2 / SECONDS_PER_DAY
    cutoffs_before_merger_s: tuple[float, ...] = (7.0, 5.0, 2.9, 1.9, 1.0, 0.5)
    """Besides the scan's. Each is met by the first data that come this close to the merger."""
    retraction_sigma: float = 3.5
    """By how much the SNR must fall short of its forecast for a retraction."""
    min_counterpart_log_bayes_factor: float = -3.0
    """Below this, against an unknown position, the data rule a counterpart out: 20 to 1."""

    def __post_init__(self) -> None:
        require_positive("follow", self, "min_snr", "retraction_sigma")
        require_positive("follow", self, "significant_far_hz", "low_significance_far_hz")
        if self.low_significance_far_hz < self.significant_far_hz:
            raise InputError("follow.low_significance_far_hz: is below follow.significant_far_hz")
        if not all(0 < cutoff < math.inf for cutoff in self.cutoffs_before_merger_s):
            raise InputError("follow.cutoffs_before_merger_s: every cutoff must be positive")


@dataclass(frozen=True)
class AlertSettings:
    id_prefix: Literal["MS", "TS", "S"] = "MS"
    """Listeners may slew telescopes for any id that does not start with M."""
    avro_topic: str = "igwn.gwalert"
    json_topic: str = "igwn.gwalert.json"
    notice_topic: str = "chirpwatch.superevent"
    """``<group>.<topic>``, as igwn-alert listeners name it."""
    samples_topic: str = "chirpwatch.samples"
    counterpart_topic: str = "chirpwatch.counterparts"
    merger_rate_per_gpc3_yr: float = 320.0
    max_neutron_star_mass: float = 2.3
    coinc_xml: Literal["never", "final", "always"] = "final"
    event_url: str | None = None
    """The alert's ``urls.gracedb``, with ``{event_id}`` filled in. None links to the live page."""
    max_sky_order: int = USUAL_SKY_ORDER
    """The finest HEALPix order of a map that is written or published."""
    warning_expiry_s: float = 60.0
    """An early warning that is still undelivered this long after its merger is not sent."""

    def __post_init__(self) -> None:
        topics = ("avro_topic", "json_topic", "notice_topic", "samples_topic", "counterpart_topic")
        _require_topics("alerts", self, *topics)
        if len({getattr(self, name) for name in topics}) < len(topics):
            raise InputError("alerts: each kind of message needs a topic of its own")
        if self.notice_topic.count(".") != 1:
            raise InputError("alerts.notice_topic: igwn-alert needs <group>.<topic>, with one dot")
        require_positive("alerts", self, "merger_rate_per_gpc3_yr", "max_neutron_star_mass")
        require_positive("alerts", self, "warning_expiry_s")
        if not 4 <= self.max_sky_order <= 29:
            raise InputError("alerts.max_sky_order: must lie between 4 and 29")
        if self.event_url is not None and not _URL.fullmatch(self.event_url):
            raise InputError(
                "alerts.event_url: must be like https://example.org/events/{event_id}, "
                "with no spaces, no login and no other braces"
            )

    @property
    def published_topics(self) -> tuple[str, ...]:
        return self.avro_topic, self.json_topic, self.notice_topic, self.samples_topic


@dataclass(frozen=True)
class OutsideSettings:
    """Triggers of other searches, heard through igwn-alert."""

    server: str | None = None
    """``HOST:PORT``. None listens to nobody."""
    group: str = "gracedb"
    topics: tuple[str, ...] = ("superevent",)
    auth_file: Path | None = None
    """hop's ``auth.toml``. None connects without credentials."""
    trials_factor: float = 6.0
    """Multiplies their false-alarm rates before these count as significant. GWCelery's for O4."""

    def __post_init__(self) -> None:
        if not 1 <= self.trials_factor < math.inf:
            raise InputError(f"outside.trials_factor: must be 1 or more, got {self.trials_factor}")
        if self.server is not None and not _ADDRESS.fullmatch(self.server):
            raise InputError("outside.server: must have the form HOST:PORT")
        if not self.topics or not all(
            _TOPIC.fullmatch(name) and "." not in name for name in (self.group, *self.topics)
        ):
            raise InputError("outside: group and topics must be Kafka names with no dot")


@dataclass(frozen=True)
class DaemonSettings:
    out: Path = Path("out")
    state: Path | None = None
    """Outbox, event records and background. None means ``<out>/.state``."""
    device: Device = "cpu"
    """Of inference: the network, the waveform and the likelihood."""
    scan_threads: int = 1
    inference_threads: int = 1
    time_budget_s: float = 2.0
    """Live only: an early warning's inference stops drawing after this long."""
    final_time_budget_s: float = 10.0
    final_hurry_after_s: float = 1.8
    """Live only: this long after the merger, the final alert makes do with fewer samples."""
    worker_timeout_s: float = 60.0
    """Live only: a worker that has not answered by then is replaced."""
    log_format: Literal["text", "json"] = "text"

    def __post_init__(self) -> None:
        require_positive("daemon", self, "scan_threads", "inference_threads")
        require_positive("daemon", self, "time_budget_s", "final_time_budget_s")
        require_positive("daemon", self, "worker_timeout_s", "final_hurry_after_s")

    @property
    def state_folder(self) -> Path:
        return self.state or self.out / ".state"


@dataclass(frozen=True)
class RoleSettings:
    role: Literal["all", "coordinator", "scanner", "worker"] = "all"
    topic_prefix: str = "chirpwatch.internal"
    session_timeout_s: float = 6.0
    """How long the group waits for a silent member before sharing out its work."""

    def __post_init__(self) -> None:
        _require_topics("roles", self, "topic_prefix")
        if not 1 <= self.session_timeout_s <= 300:
            raise InputError("roles.session_timeout_s: must lie between 1 and 300")

    @property
    def granted_session_s(self) -> float:
        """What is asked of the broker, which would refuse less and leave the node with no work."""
        return max(self.session_timeout_s, _KAFKA_MIN_SESSION_S)

    def topic(self, name: Literal["shares", "triggers", "jobs", "answers"]) -> str:
        return f"{self.topic_prefix}.{name}"


@dataclass(frozen=True)
class MonitorSettings:
    enabled: bool = True
    host: str = "127.0.0.1"
    port: int = 9470
    """0 takes any free port, which is then logged."""

    def __post_init__(self) -> None:
        if not 0 <= self.port < 65536:
            raise InputError(f"monitor.port: must lie between 0 and 65535, got {self.port}")
