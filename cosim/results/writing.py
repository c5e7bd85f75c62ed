"""Make the HDF5 file from a journal, one block in memory at a time."""

from __future__ import annotations

import json
from typing import Any, BinaryIO

import h5py
import numpy as np

from cosim.results.header import unit_of
from cosim.results.journal import Journal
from cosim.verdict import Verdict
from simulators.messages import join
from simulators.state import Arrays


def is_wide(path: str) -> bool:
    """Whether a block's array has a column for each device or element."""
    return path.startswith(("devices/", "feeder/")) and path != "feeder/converged"


class _Steady:
    """A file that hides a failed write from HDF5, which can crash on one, and raises it afterwards."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.failure: BaseException | None = None
        self.read, self.tell = file.read, file.tell

    def _guarded(self, name: str, *args: Any) -> Any:
        try:
            return getattr(self._file, name)(*args) if self.failure is None else 0
        except (OSError, KeyboardInterrupt) as error:
            self.failure = error
            return 0

    def seek(self, *args: Any) -> Any:
        return self._guarded("seek", *args)

    def write(self, data: Any) -> Any:
        return self._guarded("write", data)

    def truncate(self, size: int) -> Any:
        return self._guarded("truncate", size)

    def flush(self) -> Any:
        return self._guarded("flush")


def write_result(
    file: BinaryIO, journal: Journal, ends_min: list[int], verdict: Verdict, finished: bool
) -> None:
    header, steady = journal.header(), _Steady(file)
    with h5py.File(steady, "w") as result:
        summary = json.dumps({**verdict.as_dict(), "out": None})
        result.attrs.update({**header.attributes, "finished": finished, "summary": summary})
        narrow: list[Arrays] = []
        wide: dict[str, Any] = {}
        for first_min, end_min in zip([0, *ends_min], ends_min, strict=False):
            block = journal.block(end_min)
            for path in [path for path in block if is_wide(path)]:
                rows = block.pop(path)
                if path not in wide:
                    wide[path] = result.create_dataset(path, (ends_min[-1], rows.shape[1]), rows.dtype)
                    wide[path].attrs["unit"] = unit_of(path, rows)
                if rows.size:
                    wide[path][first_min:end_min] = rows
            narrow.append(block)
        for path, values in (header.arrays | join(narrow)).items():
            text = values.dtype.kind == "U"
            data = np.char.replace(values, "\0", "").astype(object) if text and values.size else values
            dataset = result.create_dataset(path, values.shape, h5py.string_dtype() if text else values.dtype)
            if values.size:
                dataset[...] = data
            dataset.attrs["unit"] = unit_of(path, values)
    if steady.failure is not None:
        raise steady.failure
