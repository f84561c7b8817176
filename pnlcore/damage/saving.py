"""A damage map, or anything else made of the same plain data, as bytes and back. Reading runs no code of the data's."""

import io
import json
import zipfile
from dataclasses import fields
from typing import Any

import numpy as np

from pnlcore.chain.anti_alias import AntiAlias
from pnlcore.chain.chain import Chain
from pnlcore.chain.equaliser import Equaliser
from pnlcore.chain.gain import Gain
from pnlcore.chain.high_pass import Coupling
from pnlcore.damage.damage_map import DamageMap, Stretch
from pnlcore.damage.deep_saturation import DeepSaturation
from pnlcore.damage.overflows import Overflows
from pnlcore.damage.overload import MarkedSamples, Overload
from pnlcore.estimation.fitting import SensorFit
from pnlcore.estimation.measurement import Measurement
from pnlcore.result import AudioInfo, HighPass, Spline

VERSION = 2
"""Raise it when one of these types changes, or when earlier findings should no longer be acted on."""

_TYPES = {
    each.__name__: each
    for each in (
        *(AntiAlias, AudioInfo, Chain, Coupling, DamageMap, DeepSaturation, Equaliser, Gain, HighPass),
        *(MarkedSamples, Measurement, Overflows, Overload, SensorFit, Spline, Stretch),
    )
}


def save(value: Any) -> bytes:
    """An .npz file: the structure as JSON, and each array beside it. Lists come back as tuples."""
    arrays: dict[str, Any] = {}

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays[name := str(len(arrays))] = item
            return {"array": name}
        if isinstance(item, np.generic):
            return item.item()
        return {"type": type(item).__name__} | {each.name: getattr(item, each.name) for each in fields(item)}

    structure, file = json.dumps([VERSION, value], default=plain), io.BytesIO()
    np.savez(file, structure=np.frombuffer(structure.encode(), np.uint8), **arrays)
    return file.getvalue()


def load(saved: bytes) -> Any:
    """Raises `ValueError` for what this version did not save."""

    def rebuilt(item: Any) -> Any:
        if isinstance(item, list):
            return tuple(map(rebuilt, item))
        if not isinstance(item, dict):
            return item
        if "array" in item:
            return arrays[item["array"]]
        return _TYPES[item["type"]](**{name: rebuilt(each) for name, each in item.items() if name != "type"})

    try:
        with np.load(io.BytesIO(saved), allow_pickle=False) as arrays:
            version, value = json.loads(arrays["structure"].tobytes())
            if version != VERSION:
                raise ValueError(f"The findings are of version {version}, not {VERSION}.")
            return rebuilt(value)
    except (EOFError, KeyError, OSError, TypeError, zipfile.BadZipFile) as error:
        raise ValueError("These are no saved findings.") from error
