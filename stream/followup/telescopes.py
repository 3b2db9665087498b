"""A telescope's files: the centres of its fields, and its footprint as DS9 regions."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...configs.followup import TelescopeSettings
from ...core.errors import InputError
from ...core.pointing.direction import best_direction
from ...core.pointing.fields import FieldGrid, Pointing
from ...core.pointing.footprint import Footprint, circle, from_outlines
from ...core.pointing.horizon import Horizon, horizon_at
from ...core.pointing.sky import Points, ProbabilityMap, vectors_of
from ...core.units import Array
from ..files.text import read_text
from .columns import read_columns

_FIELD = ("field", "fieldid", "id", "name", "fieldname", "tile", "tileid")
_UNHEADED = (("field", "ra", "dec"),)
"""gwemopt's ``.tess`` files."""
_CORNERS_OF_A_CURVE = 360
_PAIR = r"-?[0-9]+(?:\.[0-9]+)?,-?[0-9]+(?:\.[0-9]+)?"
_PLAIN_POLYGON = re.compile(rf"polygon\(({_PAIR}(?:,{_PAIR}){{2,}})\)")


@dataclass(frozen=True, eq=False)
class Telescope:
    settings: TelescopeSettings
    grid: FieldGrid | None
    """None for an instrument that takes one direction."""

    def horizon(self, time_gps: float) -> Horizon | None:
        site = self.settings
        if site.latitude_deg is None or site.longitude_deg is None:
            return None
        return horizon_at(site.latitude_deg, site.longitude_deg, site.min_altitude_deg, time_gps)

    def plan(self, sky: ProbabilityMap, points: Points, horizon: Horizon | None) -> list[Pointing]:
        if self.grid is not None:
            return self.grid.plan(points, self.settings.max_pointings, horizon)
        best = best_direction(sky, points, self.settings.radius_deg, horizon)
        return [best] if best else []


def load_telescope(settings: TelescopeSettings) -> Telescope:
    if settings.fields is None:
        return Telescope(settings, None)
    if settings.footprint is not None:
        return Telescope(settings, read_fields(settings.fields, read_footprint(settings.footprint)))
    assert settings.radius_deg is not None
    return Telescope(settings, read_fields(settings.fields, circle(settings.radius_deg)))


def read_fields(path: Path, footprint: Footprint) -> FieldGrid:
    """Fields with no column of names are numbered from 1."""
    try:
        columns = read_columns(path, _UNHEADED)
        ra_deg, dec_deg = columns.positions()
        heading = columns.find(_FIELD)
        names = columns.texts(heading) if heading else [str(n + 1) for n in range(len(ra_deg))]
        columns.require(np.array([bool(name) for name in names]), "the field has no name")
        places = set(zip(names, ra_deg.tolist(), dec_deg.tolist(), strict=True))
        name, uses = Counter(place[0] for place in places).most_common(1)[0]
        if uses > 1:
            raise InputError(f"the field {name[:40]!r} is listed at {uses} different positions")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return FieldGrid(names, ra_deg, dec_deg, footprint)


def read_footprint(path: Path) -> Footprint:
    """Polygons, boxes, circles and ellipses on the sky. Excluded shapes are cut out."""
    lines = [line.strip() for line in read_text(path, errors="replace").split("\n")]
    try:
        outlines = _plain_polygons(lines)
        return from_outlines(outlines) if outlines else from_outlines(*_any_shapes(lines))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _plain_polygons(lines: list[str]) -> list[Array] | None:
    """If there is nothing else, as for a mosaic camera. The library takes 1 ms for each."""
    content = [line for line in lines if line and not line.startswith("# Region file format")]
    found = [_PLAIN_POLYGON.fullmatch(line) for line in content[1:]]
    if content[:1] != ["icrs"] or not all(found):
        return None
    corners = [np.array(each[1].split(","), float).reshape(-1, 2).T for each in found if each]
    if any(np.abs(dec_deg).max() > 90 for _, dec_deg in corners):
        return None
    return [vectors_of(*each) for each in corners]


def _any_shapes(lines: list[str]) -> tuple[list[Array], list[Array]]:
    """Outlines and holes."""
    from regions import Regions

    try:
        with warnings.catch_warnings():
            # The parser only warns of a line that it skips, and a chip would go missing.
            warnings.simplefilter("error", UserWarning)
            warnings.filterwarnings("error", module="regions")
            shapes = Regions.parse("\n".join(lines), format="ds9")
    except Exception as error:  # it raises whatever its conversions do
        raise InputError(f"cannot be read as DS9 regions: {error}") from None
    outlines: dict[bool, list[Array]] = {True: [], False: []}
    for shape in shapes:
        if (outline := _outline(shape)) is not None:
            outlines[bool(shape.meta.get("include", True))].append(outline)
    return outlines[True], outlines[False]


def _outline(shape: Any) -> Array | None:
    """None for marks that have no area."""
    kind = type(shape).__name__
    if kind.startswith(("Point", "Text", "Line")):
        return None
    anchor: Any = getattr(shape, "vertices", getattr(shape, "center", None))
    if "Sky" not in kind or anchor.frame.name not in ("icrs", "fk5"):
        raise InputError("its shapes must be in icrs or fk5 coordinates")
    place = anchor.data.lon.deg, anchor.data.lat.deg
    if kind == "PolygonSkyRegion":
        return vectors_of(*place)
    turns = np.linspace(0, 2 * np.pi, _CORNERS_OF_A_CURVE, endpoint=False)
    if kind == "CircleSkyRegion":
        offsets = np.exp(1j * turns) * _tangent(shape.radius)
    elif kind in ("EllipseSkyRegion", "RectangleSkyRegion"):
        unit = np.exp(1j * turns) if "Ellipse" in kind else np.array([1, 1j, -1, -1j]) * (1 + 1j)
        offsets = unit.real * _tangent(shape.width / 2) + 1j * unit.imag * _tangent(
            shape.height / 2
        )
        offsets = offsets * np.exp(1j * shape.angle.to_value("rad"))
    else:
        raise InputError(f"a {kind} cannot be used: draw polygons, boxes, circles or ellipses")
    # DS9 counts angles from west through north.
    west, north = vectors_of(place[0] - 90, 0.0), vectors_of(place[0], place[1] + 90)
    corners = vectors_of(*place) + np.outer(offsets.real, west) + np.outer(offsets.imag, north)
    return corners / np.linalg.norm(corners, axis=1, keepdims=True)


def _tangent(angle: Any) -> float:
    if angle.to_value("deg") >= 90:
        raise InputError("a shape is as wide as the sky: give a radius in place of a footprint")
    return float(np.tan(angle.to_value("rad")))
