"""Geometries with their attributes, from a file or from Python objects, and the choice of some of them."""

from __future__ import annotations

import json
import numbers
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from epifem.errors import EpifemError, suggest
from epifem.readers.gis_files import Layer, layers
from epifem.readers.names import match_names

PLANAR = "planar"
_LAYER = "layer"


@dataclass(frozen=True, eq=False)
class Features:
    """One row of `table` per geometry. `name` is what messages call the source."""

    name: str
    table: pd.DataFrame
    geometries: np.ndarray
    crs: Any

    def column(self, attribute: object) -> str:
        """The attribute's name as the table spells it."""
        known = list(self.table.columns)
        (position,) = match_names([attribute], known)
        if position < 0:
            raise EpifemError(f"{self.name} has no attribute {attribute!r}. {suggest(attribute, known)}")
        return known[position]

    def texts(self, attribute: object) -> list[str]:
        """An attribute's values as text, empty where there is none."""
        return [_text(value) for value in self.table[self.column(attribute)].tolist()]

    def take(self, kept: np.ndarray) -> Features:
        return replace(self, table=self.table[kept], geometries=self.geometries[kept])


def _text(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral) and value % 1 == 0:
        return str(int(float(value)))
    # The US Census Bureau's KML files wrap every name like this.
    return re.sub(r"^<at><openparen>(.*)<closeparen>$", r"\1", str(value).strip())


def read_attributes(source: Any, layer: str | None, encoding: str | None) -> tuple[pd.DataFrame, Any, Any]:
    """The attribute table, the geometries and the CRS of a GIS file or a GeoDataFrame."""
    if isinstance(source, str | os.PathLike):
        found = layers(source)
        features = _read(_choose(found, layer, (), 'sheet="{}"'), encoding)
    else:
        features = _from_object(source)
    return features.table, features.geometries, features.crs


def read_features(
    source: Any, where: Mapping[str, Any] | None, regions: str | Sequence[str] | None
) -> Features:
    """The features that pass the filter `where`, whose key "layer" also chooses among a file's layers."""
    if not isinstance(where, Mapping | None):
        raise EpifemError(f'`where` is {where!r}. Give attributes and values, as in {{"name": "Norway"}}.')
    where = dict(where or {})
    if isinstance(source, str | os.PathLike):
        found = layers(source)
        named = _LAYER in where and (len(found) > 1 or match_names([_LAYER], found[0].fields())[0] < 0)
        layer = where.pop(_LAYER) if named else None
        areal = [each for each in found if each.kind and not re.search("Point|Line", each.kind)]
        wanted = [*where, *(regions if isinstance(regions, tuple) else [] if regions is None else [regions])]
        features = _read(
            _choose(found if named else areal or found, layer, wanted, 'where={{"layer": "{}"}}')
        )
    else:
        features = _from_object(source)
    for attribute, values in where.items():
        features = _select(features, attribute, values)
    return features


def _choose(found: list[Layer], name: str | None, attributes: Sequence[str], option: str) -> list[Layer]:
    names = [each.name for each in found]
    if name is not None:
        (position,) = match_names([name], names)
        if position < 0:
            raise EpifemError(f"{found[0].file} has no layer {name!r}. {suggest(name, names)}")
        return [found[position]]
    # The folders of a KML file are parts of one map; the layers of other files are different maps.
    if len(found) == 1 or all(each.folder and each.data == found[0].data for each in found):
        return found
    fitting = [each for each in found if min(match_names(attributes, each.fields()), default=0) >= 0]
    if len(fitting) == 1:
        return fitting
    names = [each.name for each in fitting or found]
    raise EpifemError(
        f"{found[0].file} has several layers: {', '.join(map(repr, names[:20]))}. "
        f"Choose one, as in {option.format(names[0])}."
    )


def _read(chosen: list[Layer], encoding: str | None = None) -> Features:
    columns, geometries, systems = zip(*(layer.read(encoding) for layer in chosen), strict=True)
    tables = [
        pd.DataFrame(each, index=range(len(rows))) for each, rows in zip(columns, geometries, strict=True)
    ]
    return Features(
        chosen[0].file, pd.concat(tables, ignore_index=True), np.concatenate(geometries), systems[0]
    )


def _from_object(source: Any) -> Features:
    if isinstance(source, Features):
        return source
    if (
        isinstance(source, pd.DataFrame | pd.Series)
        and hasattr(source, "geometry")
        and hasattr(source, "crs")
    ):
        table = pd.DataFrame(source).drop(columns=source.geometry.name if source.ndim == 2 else [])
        if source.ndim == 1:
            table = pd.DataFrame(index=source.index)
        named = [level for level in table.index.names if level is not None and level not in table.columns]
        table = table.reset_index(named) if named else table
        return Features("The GeoDataFrame", table, np.array(source.geometry.values, object), source.crs)
    shapes = list(source) if isinstance(source, list | tuple | np.ndarray) else [source]
    if shapes and all(isinstance(each, shapely.Geometry) for each in shapes):
        return Features(
            "The geometry", pd.DataFrame(index=range(len(shapes))), np.array(shapes, object), PLANAR
        )
    mapping = getattr(source, "__geo_interface__", source)
    if isinstance(mapping, Mapping) and "type" in mapping:
        text = json.dumps(mapping, default=lambda value: getattr(value, "tolist", value.__str__)())
        return _read([Layer("", text.encode(), 0, "The GeoJSON", None)])
    raise EpifemError(
        f"A boundary cannot be {source!r:.60}. Give a GIS file's path, a GeoDataFrame or a shapely polygon."
    )


def _select(features: Features, attribute: str, values: Any) -> Features:
    texts = features.texts(attribute)
    known = list(dict.fromkeys(filter(None, texts)))
    several = isinstance(values, Iterable) and not isinstance(values, str)
    wanted = [_text(value) for value in (values if several else [values])]
    positions = match_names(wanted, known)
    for value, position in zip(wanted, positions, strict=True):
        if position < 0:
            raise EpifemError(
                f"{features.name} has no feature whose {attribute!r} is {value!r}. {suggest(value, known)}"
            )
    chosen = {known[position] for position in positions}
    kept = features.take(np.array([text in chosen for text in texts], bool))
    return replace(kept, name=f"{wanted[0]!r} in {kept.name}") if len(wanted) == 1 else kept
