"""The lines of a journal: a CRC-32 and a JSON object each. docs/formats.md describes them."""

import json
import zlib
from typing import Any, cast

import numpy as np

from merlin.engine.problem import Answer, Evaluation
from merlin.numerics.arrays import Vector

MAGIC = b"MERLIN journal, format "
HEADERS = {MAGIC + b"1\n": 1, MAGIC + b"2\n": 2}
HEADER, VERSION = max(HEADERS.items())

Record = dict[str, Any]

_FEWEST_TO_SHORTEN = 17  # parameters; below that, a list of changes saves little


def line_of(record: Record) -> bytes:
    text = json.dumps(record, separators=(",", ":")).encode()
    return b"%08x %b\n" % (zlib.crc32(text), text)


def as_written(line: bytes) -> bytes:
    """Without the CR or blanks that an editor, or a transfer as text, may have added."""
    return line.rstrip() + b"\n" if line.endswith(b"\n") else line


def record_of(line: bytes) -> Record | None:
    """None if the line is torn or damaged."""
    line = as_written(line)
    text = line[9:-1]
    if not text or line[:9] != b"%08x " % zlib.crc32(text) or not line.endswith(b"\n"):
        return None
    record: Record = json.loads(text)
    return record


class Points:
    """Writes a point as its changes from the last that was written whole, if they are few.

    That point is named by its line's CRC, so that losing the line never yields a wrong point.
    """

    def __init__(self) -> None:
        self._name, self._base = "", np.empty(0)

    def passed(self, line: bytes, record: Record) -> None:
        """To be told of each line that is in the file, in order."""
        if "x" in record:
            self._name, self._base = line[:8].decode(), np.array(record["x"], float)

    def fields(self, x: Vector) -> Record:
        if len(x) == len(self._base) >= _FEWEST_TO_SHORTEN:
            changed = np.flatnonzero((x != self._base) | (np.signbit(x) != np.signbit(self._base)))
            # Allowing k changes costs a whole point and k²/2 changes in k calls: least at √n.
            if len(changed) ** 2 <= len(x):
                return {"from": self._name, "at": changed.tolist(), "to": x[changed].tolist()}
        return {"x": x.tolist()}

    def point(self, record: Record) -> Vector | None:
        if "x" in record:
            return np.array(record["x"], float)
        if record["from"] != self._name:
            return None
        x = self._base.copy()
        x[record["at"]] = record["to"]
        return x


def encoded(answer: Any) -> Any:
    """A number or nested lists where they suffice, and an object for any other array."""
    if isinstance(answer, Evaluation):
        return _packed(answer).tolist()
    if hasattr(answer, "tocoo"):
        sparse = answer.tocoo()
        places = {"rows": sparse.row.tolist(), "columns": sparse.col.tolist()}
        return {"shape": sparse.shape, **places, "values": encoded(sparse.data)}
    values = np.asarray(answer)
    parts = {"mask": np.ma.getmaskarray(answer)} if np.ma.isMaskedArray(answer) else {}
    if np.iscomplexobj(values):
        parts["imag"] = values.imag
    if not parts and values.size:
        return values.tolist()
    flat = {name: part.ravel().tolist() for name, part in {"real": values.real, **parts}.items()}
    return {"shape": values.shape, **flat}


def decoded(stored: Any, kind: str) -> Answer:
    if stored is None or (kind == "objective" and isinstance(stored, float)):
        return stored
    if kind.startswith("constrain") and not isinstance(stored, dict):
        return _unpacked(np.array(stored, float), has_f=kind.startswith("constrained"))
    if not isinstance(stored, dict):
        return np.array(stored, float)
    shape = tuple(stored["shape"])
    if "rows" in stored:
        from scipy.sparse import csr_array

        entries: Any = decoded(stored["values"], ""), (stored["rows"], stored["columns"])
        return cast("Answer", csr_array(entries, shape=shape))
    values = np.array(stored["real"], complex if "imag" in stored else float).reshape(shape)
    if "imag" in stored:
        values.imag = np.reshape(stored["imag"], shape)
    return np.ma.array(values, mask=stored["mask"]) if "mask" in stored else values


def _packed(answer: Evaluation) -> Vector:
    """The number of parts, their lengths, and the parts. The answer of f makes the first four: its
    shape, real parts, imaginary parts and mask."""
    parts, of_f = [*answer.rows], answer.of_f
    if of_f is not None:
        imaginary = np.imag(of_f) if np.iscomplexobj(of_f) else ()
        mask = np.ma.getmaskarray(of_f) if np.ma.isMaskedArray(of_f) else ()
        first: list[Any] = [np.shape(of_f), np.asarray(of_f).real, imaginary, mask]
        parts[:0] = [np.ravel(part) for part in first]
    return np.concatenate([[len(parts)], [*map(len, parts)], *parts], dtype=float)


def _unpacked(whole: Vector, has_f: bool) -> Evaluation:
    start = int(whole[0]) + 1
    parts = np.split(whole[start:], whole[1:start].astype(int).cumsum())[:-1]
    if not has_f:
        return Evaluation(None, tuple(parts))
    shape, real, imaginary, mask, *rows = parts
    values: Any = real + 1j * imaginary if len(imaginary) else real
    values = (np.ma.array(values, mask=mask != 0) if mask.any() else values).reshape(
        shape.astype(int)
    )
    return Evaluation(
        values if values.ndim or values.dtype != float else float(values), tuple(rows)
    )
