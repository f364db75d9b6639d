"""The rules for a problem file's unknowns. Like those in `rules`, they read the raw tables."""

import re
from collections.abc import Iterator
from typing import Any

from tgss_fem.formulas import name_fault
from tgss_fem.io.measurements.options import misplaced_keys
from tgss_fem.io.problem import schema
from tgss_fem.io.problem.faults import Fault, Location
from tgss_fem.io.problem.rules import Raw, entries_in, meant_keys, stated_noise_faults, table_in
from tgss_fem.physics.noise_keys import NOISE_KEYS
from tgss_fem.quoting import closest
from tgss_fem.unknowns.declaration import declaration_faults, unused_fault


def declared_names(document: Raw) -> tuple[str, ...]:
    """Those that formulas may use."""
    names = [name for name in table_in(document, "unknown") if not name_fault(name)]
    return tuple(names if "value" in table_in(document, "coefficient") else ["c", *names])


def unknown_faults(document: Raw, simulate: bool) -> Iterator[Fault]:
    coefficient, mesh = table_in(document, "coefficient"), table_in(document, "mesh")
    has_tags = "box" not in mesh or "file" in mesh
    if "value" not in coefficient:
        yield from _table_faults(coefficient, ("coefficient",), "field", has_tags)
        if simulate and "truth" not in meant_keys(coefficient, schema.CoefficientTable):
            yield Fault(
                ("coefficient", "truth"), "is missing; give the c to make synthetic data from"
            )
    elif others := [key for key in coefficient if key in schema.UnknownTable.model_fields]:
        yield Fault(
            ("coefficient", "value"),
            f"makes c known, so {others[0]} cannot apply; remove one of them",
        )
    names = declared_names(document)
    words = {word for text in _formulas(document) for word in re.findall(r"[^\W\d]\w*", text)}
    # A misspelt name is reported where it stands.
    words |= {closest(word, names) for word in words if word not in names and not name_fault(word)}
    for name, table in table_in(document, "unknown").items():
        at = ("unknown", name)
        if not isinstance(table, dict):
            continue
        if fault := name_fault(name) or (name == "c" and "is the coefficient; write [coefficient]"):
            yield Fault(at, fault)
            continue
        if name not in words:
            yield Fault(at, unused_fault(name))
        yield from _table_faults(table, at, "constant", has_tags)
        if simulate and meant_keys(table, schema.UnknownTable).isdisjoint({"truth", "initial"}):
            yield Fault((*at, "truth"), "is missing; give the value to make synthetic data from")


def _table_faults(table: Raw, at: Location, default_shape: str, has_tags: bool) -> Iterator[Fault]:
    for key, message in declaration_faults(table, default_shape):
        yield Fault((*at, key), message)
    if isinstance(observed := table.get("observed"), dict | str):
        keys = observed if isinstance(observed, dict) else {}
        yield from stated_noise_faults(keys, schema.ObservedTable, (*at, "observed"))
        for key, message in misplaced_keys(keys, "extent" in keys):
            yield Fault((*at, "observed", key), message)
    if isinstance(table.get("zones"), list) and table["zones"] and not has_tags:
        yield Fault(
            (*at, "zones"),
            'lists tags, but a box has none; give conditions, as in { a = "x < 1", b = "true" }',
        )


def _formulas(document: Raw) -> Iterator[str]:
    """The texts in which an unknown may stand."""
    experiments = [
        e for key in ("experiment", "scenario") for _, e in entries_in(document, key, ())
    ]
    tables = [table_in(document, "model"), table_in(document, "coefficient"), *experiments]
    for parent in (document, *experiments):
        tables += [
            entry for key in ("boundary", "point") for _, entry in entries_in(parent, key, ())
        ]
    # Misspelt keys count too, so that one slip is one fault.
    others: set[Any] = {
        "data",
        "like",
        "name",
        "sigma",
        "sensors",
        "tag",
        "time_unit",
        "length_unit",
        "state_unit",
        "start",
        "where",
        *NOISE_KEYS,
        *schema.UnknownTable.model_fields,
    }
    for table in tables:
        pending = [value for key, value in table.items() if key not in others]
        while pending:
            if isinstance(value := pending.pop(), list):
                pending += value
            elif isinstance(value, dict):  # a measured series
                pending.append(value.get("factor"))
            elif isinstance(value, str):
                yield value
