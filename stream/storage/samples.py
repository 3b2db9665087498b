"""Posterior samples as tables, whatever their columns and those columns' types."""

import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from ...core.inference.sampling.weights import resample
from ...core.sources.parameters import PARAMETER_NAMES
from ...core.units import Array

FORMAT_VERSION = 1
_NODES = "recalib_"
_SPARE = 0.98
"""Of a message's room, left for what does not shrink with the rows."""


def samples_table(samples: Mapping[str, Any]) -> pa.Table:
    """Numbers become float64, but for the many calibration nodes, and text stays text."""
    first = [*PARAMETER_NAMES, "weight", "log_likelihood"]
    names = first + [name for name in samples if name not in first]
    columns = {name: np.asarray(samples[name]) for name in names}
    return pa.table(
        {
            name: np.asarray(v, np.float64) if _is_parameter(name, v) else v
            for name, v in columns.items()
        },
        metadata={"format_version": str(FORMAT_VERSION)},
    )


def parquet_bytes(samples: Mapping[str, Any]) -> bytes:
    buffer, table = io.BytesIO(), samples_table(samples)
    text = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    pyarrow.parquet.write_table(
        table, buffer, use_dictionary=text or False, compression="none", write_statistics=False
    )
    return buffer.getvalue()


def read_parquet(content: bytes) -> dict[str, Array]:
    table = pyarrow.parquet.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
    return {name: table[name].to_numpy() for name in table.column_names}


def arrow_bytes(samples: Mapping[str, Any], about: Mapping[str, str], max_bytes: int) -> bytes:
    """An IPC stream of all samples if they fit; else of a systematic resampling, still weighted.

    The calibration nodes are left out: they would take the room of two thirds of the rows.
    """
    table = samples_table({x: column for x, column in samples.items() if not x.startswith(_NODES)})
    table = table.replace_schema_metadata({"format_version": str(FORMAT_VERSION), **about})
    cumulative, column = np.cumsum(samples["weight"]), table.column_names.index("weight")
    count = min(len(table), int(_SPARE * len(table) * max_bytes / table.nbytes))
    while count:
        sent = table
        if count < len(table):
            picks = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
            rows, repeats = np.unique(picks, return_counts=True)
            sent = table.take(rows).set_column(column, "weight", pa.array(repeats / count))
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, sent.schema) as writer:
            writer.write_table(sent)
        if sink.tell() <= max_bytes:
            return sink.getvalue().to_pybytes()
        count = int(_SPARE * count * max_bytes / sink.tell())
    raise ValueError("not even one sample fits in a message")


def equal_weight(samples: Mapping[str, Array], count: float, seed: int = 0) -> dict[str, Array]:
    """About ``count`` unweighted samples. A few may repeat."""
    rows = resample(samples["weight"], max(1, round(count)), np.random.default_rng(seed))
    return {name: column[rows] for name, column in samples.items() if name != "weight"}


def samples_text(samples: Mapping[str, Array]) -> bytes:
    """posterior_samples.dat. Its readers take every column for numbers, so text is left out."""
    numbers = {name: column for name, column in samples.items() if _is_parameter(name, column)}
    buffer = io.BytesIO()
    buffer.write(" ".join(numbers).encode() + b"\n")
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=" ")
    pyarrow.csv.write_csv(pa.table(numbers), buffer, options)
    return buffer.getvalue()


def bilby_json(
    samples: Mapping[str, Array], label: str, log_bayes_factor: float, error: float
) -> bytes:
    """Unweighted samples as ``bilby.result.read_in_result`` takes them, and PESummary."""
    columns = {
        name: column.tolist() for name, column in samples.items() if _is_parameter(name, column)
    }
    result = {
        "label": label,
        "outdir": ".",
        "sampler": "chirpwatch",
        "search_parameter_keys": list(PARAMETER_NAMES),
        "fixed_parameter_keys": [],
        "constraint_parameter_keys": [],
        "priors": {},
        "parameter_labels": list(PARAMETER_NAMES),
        "parameter_labels_with_unit": list(PARAMETER_NAMES),
        "use_ratio": True,
        "log_bayes_factor": log_bayes_factor,
        "log_evidence_err": error,
        "meta_data": {"format_version": FORMAT_VERSION},
        "posterior": {"__dataframe__": True, "content": columns},
        "version": "chirpwatch, in the format of bilby",  # PESummary looks for that word
    }
    return json.dumps(result).encode()


def _is_parameter(name: str, column: Array) -> bool:
    """A number that describes the source or its weight: no text, and no calibration node."""
    return column.dtype.kind in "biuf" and not name.startswith(_NODES)
