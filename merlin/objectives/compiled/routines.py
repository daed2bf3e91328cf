"""The paper's five routines as Python functions of x."""

import math
import re
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from merlin.errors import MerlinError
from merlin.execution.child import Died, await_own_signal, ending
from merlin.execution.failures import failed
from merlin.numerics.arrays import Vector
from merlin.objectives.compiled.library import Library
from merlin.objectives.compiled.source import ROUTINES, Symbol

# Patterns that show which entries a routine has left alone. Residuals start as a NaN that no
# arithmetic makes; derivatives as −0, since a routine may well set only those that are not zero.
_UNSET = {8: struct.pack("=Q", 0x7FF8_0000_4D45_524C), 4: struct.pack("=I", 0x7FCD_4552)}
_SPARE = 256  # entries past the end of each array, to catch a routine that expects a longer one
_MOST_ROWS = 5000  # of each kind of constraint
_BITS_OF_A_SINGLE = 2**32 * math.ulp(0.0)  # Read as a double, any single is less than this.
# As the loaders of glibc and macOS put it, and as our own stand-ins do.
_MISSING = re.compile(r"(?i)(?:undefined symbol: |symbol not found[^_\n]*_)(\w+?)_?\b")
_REBUILD = "build the library in double precision (gfortran: -fdefault-real-8 -fdefault-double-8)"


@dataclass
class Routine:
    """`unproven` says that nothing yet shows the code to work in double precision."""

    library: Library
    name: str
    symbol: Symbol
    m: int
    unproven: bool

    def __call__(self, x: Vector) -> float | Vector:
        n, m = len(x), self.m
        shapes = {"subsum": (m,), "granal": (n,), "janal": (m, n), "hanal": (n, n)}
        shape = shapes.get(self.name, (0,))
        real, size = self._real, math.prod(shape)
        pattern = _UNSET[real.itemsize] if self.name == "subsum" else np.array(-0.0, real).tobytes()
        value, output = self._call(x, pattern, size + _SPARE)
        if self.name == "funmin":
            return self._checked_value(value, n)
        if output[real.itemsize * size :] != pattern * _SPARE:
            sizes = f"N = {n}" + (f" and M = {m}" if "m" in ROUTINES[self.name] else "")
            raise MerlinError(f"{self.name.upper()} wrote past the end of its array; check {sizes}")
        values = np.frombuffer(output, real, size).reshape(shape, order="F")
        bits = f"i{real.itemsize}"
        unset = values.view(bits) == np.frombuffer(pattern, bits)[0]
        return self._completed(values.astype(float), unset, n)

    def open_ended(self, x: Vector) -> list[Vector]:
        """The entries that the routine sets of its two arrays, whose lengths nobody states."""
        real = self._real
        pattern, bits = _UNSET[real.itemsize], f"i{real.itemsize}"
        output = self._call(x, pattern, _MOST_ROWS + _SPARE)[1]
        found = []
        for name, values in zip("CE", np.frombuffer(output, real).reshape(2, -1), strict=True):
            places = np.flatnonzero(values.view(bits) != np.frombuffer(pattern, bits)[0])
            if len(places) > _MOST_ROWS:
                raise MerlinError(f"{self.name.upper()} may set {_MOST_ROWS} entries of {name}")
            if (gaps := places != np.arange(len(places))).any():
                raise failed(f"{self.name.upper()} gave no value for {name}({gaps.argmax() + 1})")
            found.append(values[: len(places)].astype(float))
        return found

    @property
    def _real(self) -> np.dtype[Any]:
        return np.dtype(np.float32 if self.symbol.single - {"x"} else float)

    def _call(self, x: Vector, pattern: bytes, count: int) -> Any:
        single = self.symbol.single
        given = x.astype(np.float32 if "x" in single else float)
        padded = given.tobytes() + _UNSET[given.itemsize] * _SPARE
        arguments = self._arguments(len(x), padded, (pattern, count))
        try:
            return self.library.call(self.symbol.name, arguments, "result" in single)
        except Died as death:
            raise self._explained(death) from None

    def is_empty(self, n: int) -> bool:
        """Whether this is a dummy, for when there is no source to tell: it survives null arrays."""
        try:
            self.library.call(self.symbol.name, self._arguments(n, None, None))
        except Died:
            return False
        return True

    def _arguments(self, n: int, x: Any, output: Any) -> list[Any]:
        integers = {"n": n, "m": self.m, "ld": n if self.name == "hanal" else self.m}
        known: dict[str, Any] = {"x": x} | {
            role: value if self.symbol.by_value else struct.pack("=q", value)
            for role, value in integers.items()
        }
        return [known.get(role, output) for role in ROUTINES[self.name]]

    def _checked_value(self, value: float, n: int) -> float:
        if struct.pack("=d", abs(value)) == _UNSET[8]:
            raise failed(f"FUNMIN read past the end of X; check N = {n}")
        if self.unproven and 0 < value < _BITS_OF_A_SINGLE:
            raise MerlinError(f"FUNMIN seems to return single precision; {_REBUILD}")
        self.unproven &= value == 0
        return value

    def _completed(self, values: Vector, unset: Any, n: int) -> Vector:
        if self.name == "subsum" and unset.any():
            term = unset.argmax() + 1
            advice = f"check N = {n} and M = {self.m}" + f", or {_REBUILD}" * self.unproven
            raise failed(f"SUBSUM gave no value for term {term}; {advice}")
        self.unproven = False
        if self.name == "hanal":  # C code that thinks in rows fills the other triangle
            values = np.where(unset, values.T, values)
        return values + 0.0

    def _explained(self, death: Died) -> Exception:
        if missing := _MISSING.search(death.errors):
            return MerlinError(
                f"{self.name.upper()} calls {missing[1]}, which is defined nowhere; "
                "add it to the file, or name its library in LDFLAGS"
            )
        await_own_signal(death.status)
        how = "reached STOP or exit" if death.status == 0 else ending(death.status)
        return failed(f"{self.name.upper()} {how}", death.errors)
