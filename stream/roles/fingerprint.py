"""What must be the same on every node: each setting, unless it is listed here as a node's own."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

from ...configs import Settings

_NODES_OWN = {
    *("broker", "daemon", "roles", "monitor", "outside", "followup", "device", "scan.device"),
    *("source.wire", "source.folder", "source.flight_url", "source.flight_token_file"),
    *("source.late_timeout_s", "source.refill_s", "source.max_lag_s"),
}


def fingerprint(settings: Settings) -> bytes:
    """``section:digest,...``, so that a difference can be named."""
    sections = _plain(settings, "")
    texts = {name: json.dumps(value, sort_keys=True) for name, value in sections.items()}
    return ",".join(f"{name}:{_digest(text.encode())}" for name, text in texts.items()).encode()


def differences(ours: bytes, theirs: bytes) -> list[str]:
    """The names of those of our sections that another fingerprint does not share."""
    others = theirs.split(b",")
    return [part.split(b":")[0].decode() for part in ours.split(b",") if part not in others]


def _plain(value: Any, name: str) -> Any:
    """As JSON, with a file's content in place of its path, which may differ between machines."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        named = {key: f"{name}.{key}".lstrip(".") for key in value}
        kept = (key for key in value if named[key] not in _NODES_OWN)
        return {str(key): _plain(value[key], named[key]) for key in kept}
    if isinstance(value, tuple | list):
        return [_plain(item, name) for item in value]
    if name == "inference.model":
        return Path(value).name  # only workers need have the file
    if isinstance(value, Path):
        try:
            return _digest(value.read_bytes())
        except OSError:
            return None  # a folder of frames, or a file of which its reader will complain
    return float(value) if type(value) is int else value


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
