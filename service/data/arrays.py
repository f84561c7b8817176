"""NumPy's .npy, without pickles, and MATLAB's .mat up to version 7. Their longer side is time."""

import math
import warnings
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pnlcore.errors import InputError
from pnlcore.hosting import Floats
from service.data.table import FEWEST_ROWS, Table, find_times, is_rate_name, seconds_of

Slots = list[tuple[str, np.ndarray]]
"""Named columns. Each is a view of the array that will be written again."""


def read_npy(path: Path, name: str, max_samples: int) -> Table:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # its header is parsed as Python, which can fail in many ways
        pickled = "object" in str(error).lower()
        cause = "holds Python objects, which are never read" if pickled else "is cut short or damaged"
        raise InputError("not_audio", f"{name} {cause}. Save a plain array of numbers with numpy.save.") from error
    _check_size(array.size * len(array.dtype.names or "1"), max_samples)
    array = _widened(np.array(array))

    def save(target: Path, content: np.ndarray) -> None:
        with target.open("wb") as file:
            np.save(file, content, allow_pickle=False)

    slots = [slot for key in array.dtype.names for slot in _slots(key, array[key], name)] if array.dtype.names else None
    lying = array.ndim == 2 and len(array) < array.shape[1]
    return _table(
        _slots("", array, name) if slots is None else slots,
        "npy",
        lambda target: save(target, array),
        lambda target, values: save(target, values.T if lying else values),
    )


def read_mat(path: Path, name: str, variable: int | None, max_samples: int) -> Table:
    from scipy.io import savemat

    content = _load_mat(path, name, max_samples)
    arrays = _numeric(content)
    rates = [
        float(array.item()) for key, array in arrays.items() if array.size == 1 and is_rate_name(key.split(".")[-1])
    ]
    long = {key: array for key, array in arrays.items() if array.size and max(array.shape) >= FEWEST_ROWS}
    if not long:
        raise InputError(
            "empty_audio", f"{name} holds no long array of real numbers. It has: {', '.join(content):.200}."
        )
    slots = [slot for key, array in _chosen(long, name, variable).items() for slot in _slots(key, array, name)]
    others = {"fs": rates[0]} if rates else {}
    return _table(
        slots,
        "mat",
        lambda target: savemat(target, content, appendmat=False, long_field_names=True),
        lambda target, values: savemat(target, others | {"sources": values}, appendmat=False),
        rates[0] if rates else None,
    )


def _load_mat(path: Path, name: str, max_samples: int) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            _check_size(sum(math.prod(shape) for _, shape, _ in whosmat(file)), max_samples)
            return {key: value for key, value in loadmat(file).items() if not key.startswith("__")}
    except InputError:
        raise
    except NotImplementedError as error:
        raise InputError(
            "not_audio", f"{name} is a MATLAB file of version 7.3. Save it with the option -v7."
        ) from error
    except (
        MatReadError,
        ArithmeticError,
        LookupError,
        OSError,
        TypeError,
        ValueError,
        UnboundLocalError,
        zlib.error,
    ) as error:
        raise InputError("not_audio", f"{name} starts as a MATLAB file does, but is cut short or damaged.") from error


def _numeric(content: dict[str, Any]) -> dict[str, np.ndarray]:
    """The variables of real numbers, and such fields of a struct. Long ones become floats in place."""
    found = {}
    for key, value in content.items():
        is_struct = isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
        holder, keys = (value.flat[0], value.dtype.names) if is_struct else (content, [key])
        for each in keys:
            if isinstance(holder[each], np.ndarray) and holder[each].dtype.kind in "fiu":
                holder[each] = _widened(holder[each]) if holder[each].size >= FEWEST_ROWS else holder[each]
                found[f"{key}.{each}" if is_struct else key] = holder[each]
    return found


def _chosen(arrays: dict[str, np.ndarray], name: str, variable: int | None) -> dict[str, np.ndarray]:
    """Vectors of one length are the channels. Else one variable must stand out, but for a vector of times."""
    vectors = {key: array for key, array in arrays.items() if array.size == max(array.shape)}
    found = find_times([*(array.ravel() for array in vectors.values()), np.zeros(2)], [*map(_own_name, vectors), ""])
    times = [list(vectors)[each.column] for each in found]
    signals = [key for key in arrays if key not in times] or times
    lengths = {max(arrays[key].shape) for key in signals}
    if variable is not None and variable < len(signals):
        signals = [signals[variable]]
    elif variable is not None or len(lengths) > 1 or (len(signals) > 1 and not vectors.keys() >= set(signals)):
        listed = ", ".join(f"{k}: {key} ({'×'.join(map(str, arrays[key].shape))})" for k, key in enumerate(signals))
        raise InputError("ambiguous_data", f"{name} holds these signals: {listed:.400}. Choose one with audio_stream.")
    length = max(arrays[signals[0]].shape)
    return {key: array for key, array in arrays.items() if key in signals or (key in times and array.size == length)}


def _own_name(key: str) -> str:
    return key.split(".")[-1]


def _slots(key: str, array: np.ndarray, name: str) -> Slots:
    if array.dtype.kind == "M" and array.ndim == 1:
        return [("time", (array - array[0]) / np.timedelta64(1, "s"))]
    if array.dtype.kind != "f":
        if key and array.dtype.kind != "c":
            return []
        raise InputError("invalid_audio", f"{name} holds values of the type {array.dtype}, not real numbers.")
    if not array.size:
        raise InputError("empty_audio", f"{name} holds an empty array.")
    columns = np.atleast_2d(array.squeeze())
    if columns.ndim > 2:
        raise InputError("ambiguous_data", f"{name} has the shape {array.shape}. Save it as frames by channels.")
    return [(_own_name(key), column) for column in (columns.T if len(columns) >= columns.shape[1] else columns)]


def _table(
    slots: Slots,
    extension: str,
    save_whole: Callable[[Path], None],
    save_others: Callable[[Path, Floats], None],
    rate: float | None = None,
) -> Table:
    if not slots:
        raise InputError("invalid_audio", "The array has no field of real numbers.")
    names: Sequence[str] = [name for name, _ in slots]
    times = find_times([column.astype(float) for _, column in slots], names)
    channels = [column for c, (_, column) in enumerate(slots) if c not in {each.column for each in times}]

    def write(target: Path, values: Floats, same_channels: bool) -> None:
        if not same_channels:
            return save_others(target, values)
        for column, own in zip(channels, values.T, strict=True):
            column[:] = own
        return save_whole(target)

    return Table(np.stack(channels, axis=1).astype(float), extension, write, rate, seconds_of(times))


def _widened(array: np.ndarray) -> np.ndarray:
    """Whole numbers could not hold a repair."""
    if array.dtype.names:
        return array.astype(
            [(key, _widened(array[key][:0]).dtype, array.dtype[key].shape) for key in array.dtype.names]
        )
    return array.astype(float) if array.dtype.kind in "iu" else array


def _check_size(samples: int, max_samples: int) -> None:
    if samples > max_samples:
        raise InputError("audio_too_long", f"The data is over the limit of {max_samples:,} values. Send it in parts.")
