"""Entries of a problem file as the Python API's, with their files read and their tags found."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from tgss_fem.io.problem import schema
from tgss_fem.io.problem.data import DataReader
from tgss_fem.io.problem.fields import FieldReader
from tgss_fem.io.problem.meshing import TaggedMesh
from tgss_fem.physics.builtin.declarations import BOUNDARY_KINDS, key_of
from tgss_fem.physics.builtin.problem import Boundary, Total
from tgss_fem.physics.points import PointSource
from tgss_fem.unknowns.declaration import Observed, Unknown


class EntryReader:
    """Faults go to `checked`, so that all are reported together. Collective."""

    def __init__(
        self,
        tagged: TaggedMesh,
        data: DataReader,
        checked: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self._tagged, self._checked, self._fields = tagged, checked, FieldReader(tagged.mesh.comm)
        self._data = data

    @property
    def notes(self) -> list[str]:
        return self._fields.notes

    def value(self, given: Any) -> Any:
        if isinstance(given, list):
            return [self.value(each) for each in given]
        with self._checked():
            if isinstance(given, schema.SeriesFile):
                return self._data.series(given)
            return self._fields.read(given) if isinstance(given, schema.FieldFile) else given
        return 0.0

    def boundaries(self, tables: Sequence[schema.Boundary], key: str) -> list[Boundary]:
        found = []
        for number, table in enumerate(tables, start=1):
            where: Any = table.where
            dimension, tag_key = None, f"{key}[{number}].tag"
            with self._checked():
                if table.tag is not None and table.value is not None:
                    dimension, where = self._tagged.entities(table.tag, tag_key)
                elif table.tag is not None:
                    where = self._tagged.facets(table.tag, tag_key)
            values = {
                kind: self.value(getattr(table, kind)) for kind in (*BOUNDARY_KINDS, "ambient")
            }
            found.append(Boundary(where, dimension=dimension, **values))
        return found

    def totals(self, tables: Sequence[schema.Total], key: str) -> list[Total]:
        found = []
        for number, table in enumerate(tables, start=1):
            with self._checked():
                where: Any = table.where
                dimension = None
                if table.tag is not None:
                    dimension, where = self._tagged.entities(table.tag, f"{key}[{number}].tag")
                total = Total(where, table.value, table.sigma, relative_sigma=table.relative_sigma)
                found.append(replace(total, dimension=dimension, time=table.time))
        return found

    def points(self, tables: Sequence[schema.Point], key: str) -> list[PointSource]:
        found = []
        for number, table in enumerate(tables, start=1):
            with self._checked():
                at = table.at or self._tagged.points(str(table.tag), f"{key}[{number}].tag")
                found.append(PointSource(at, self.value(table.rate)))
        return found

    def unknown(self, table: schema.UnknownTable, name: str, observed: Observed | None) -> Unknown:
        zones: dict[str, Any] = {}
        # A field needs no list of zones to be fixed in some tags.
        for zone, condition in (table.zones or dict.fromkeys(table.fixed or ())).items():
            with self._checked():
                key = f"{key_of(name)}.{'zones' if table.zones else 'fixed'}"
                zones[zone] = condition or self._tagged.cells(zone, key)
        keys = {key: self.value(getattr(table, key)) for key in schema.UnknownTable.model_fields}
        if zones and not table.zones:
            keys["shape"] = "field"
        keys["zones"], keys["observed"] = zones or None, observed
        return Unknown(**keys)
