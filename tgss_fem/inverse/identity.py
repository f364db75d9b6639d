"""Numbers that tell one problem from another, and do not depend on the partition."""

import hashlib
import math

import numpy as np

from tgss_fem.fem.observations import Observations
from tgss_fem.inverse.priors import stated_values
from tgss_fem.linalg.hashing import mix, standard_normal
from tgss_fem.parallel import Array, Comm, reduced
from tgss_fem.physics.model import Model
from tgss_fem.unknowns.shapes import FieldBlock, Shaped, ZonesBlock

type Digest = list[float] | str
"""A text, or for an array its norm and its sum with random weights; [] for what is absent."""


def entry_keys(model: Model, data: list[Observations]) -> dict[str, Array]:
    """A key for each of this rank's entries of x, of the data and of the state."""
    blocks = [
        (
            block.support.distinct_keys
            if isinstance(block, FieldBlock)
            else mix(np.arange(block.size))
        )
        + np.uint64(index)
        for index, block in enumerate(model.unknowns)
    ]
    experiments = [mix(each.keys) + np.uint64(index) for index, each in enumerate(data)]
    return {
        "domain": np.concatenate(blocks),
        "codomain": np.concatenate(experiments),
        "state": model.state_keys,
    }


def digest(comm: Comm, values: Array | float | None, keys: Array) -> Digest:
    if values is None:
        return []
    if not isinstance(values, np.ndarray):
        return [float(values)] if math.isfinite(values) else []
    values = np.nan_to_num(values, posinf=0, neginf=0)
    square, total = reduced(comm, [values @ values, values @ standard_normal(keys, 0)])
    return [float(np.sqrt(square)), float(total)]


def fingerprint(model: Model) -> dict[str, Digest]:
    """A digest of each part of the problem. docs/checkpoints.md lists the keys."""
    nodes, comm = model.nodes, model.nodes.comm
    parts: dict[str, Digest] = {
        "nodes": [float(nodes.count)],
        "mesh": digest(comm, nodes.mass.array_r, nodes.keys),
        "experiments": [float(len(model.problem.experiments))],
        "model.ambient": [model.level],
        "unknowns": ", ".join(f"{block.name}: {block.shape}" for block in model.unknowns),
    }
    for block in model.unknowns:
        parts |= {f"{block.key}.{key}": value for key, value in _of_unknown(block).items()}
    for key, text in model.statement.formulas().items():
        parts[f"{key}.formula"] = hashlib.sha256(text.encode()).hexdigest()
    equations = equation_digests(model)
    for series in (series for series in model.series if series.is_data):
        key, each, equation = series.key, series.data, equations[series.experiment]
        gain, bias = series.calibration
        parts |= {
            f"{key}.{name}": value for name, value in (equation | data_digests(comm, each)).items()
        }
        experiment = model.problem.experiments[series.experiment]
        parts[f"{key}.outliers"] = experiment.outliers
        # Earlier formats lack these keys, so their defaults are left out.
        for name, default in (("noise", None), ("sigma_fixed", False), ("correlation", "estimate")):
            if (value := getattr(experiment, name)) != default:
                parts[f"{key}.{name}"] = str(value)
        sensors = each.keys[each.first]
        parts[f"{key}.bias"] = digest(comm, bias.values() if bias else None, sensors)
        if gain is not None:
            parts[f"{key}.gain"] = digest(comm, gain.values(), sensors)
        if (evolution := model.physics.balances[series.experiment].evolution) is not None:
            parts[f"{key}.schedules"] = evolution.of_schedules()
    for series in (series for series in model.series if not series.is_data):
        parts |= {f"{series.key}.{k}": v for k, v in data_digests(comm, series.data).items()}
    return parts


def _of_unknown(block: Shaped) -> dict[str, Digest]:
    nodes = block.nodes
    keys = block.support.keys if isinstance(block, FieldBlock) else np.arange(block.size)
    values = {name: getattr(block, name) for name in ("initial", "lower", "upper", "sd")}
    values["fixed"] = block.known
    values["smoothing_length"] = getattr(block, "smoothing_length", None)
    values |= stated_values(block)
    parts = {name: digest(block.comm, value, keys) for name, value in values.items()}
    parts["prior"] = getattr(block, "prior", None) or ""
    parts["sought"] = digest(block.comm, 1.0 * block.sought, keys)
    if isinstance(block, ZonesBlock):
        parts["zones"] = digest(
            block.comm, block.at_nodes(np.arange(1.0, block.size + 1)), nodes.keys
        )
    return parts


def equation_digests(model: Model) -> list[dict[str, Digest]]:
    """Each experiment's matrix and load, with the unknowns at their `initial` or at 1."""
    comm, unknowns = model.nodes.comm, model.unknowns
    unknowns.assign(
        values := unknowns.physical(unknowns.start(dict.fromkeys(unknowns.entries, 1.0)))
    )
    return [
        {name: digest(comm, part, model.statement.probe_keys) for name, part in parts.items()}
        for parts in model.statement.probed(model.physics, values)
    ]


def data_digests(comm: Comm, data: Observations) -> dict[str, Digest]:
    places = data.points @ np.arange(1.0, data.points.shape[1] + 1)
    parts = {"points": places, "data": data.values, "sigma": data.sigma}
    parts |= {} if data.times is None else {"times": data.times}
    return {name: digest(comm, values, data.keys) for name, values in parts.items()}
