"""Numba's cache on disk, keyed on everything that a kernel is compiled from.

A compiled kernel contains the functions that it calls and the constants that it reads. Numba
watches only the kernel's own file, so it would go on running the old code of another file after an
edit or an upgrade.
"""

import hashlib
import inspect
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core import caching, extending, types


class KernelCache(caching.FunctionCache):
    """Keeps each compiled form of a kernel in files that are named after its `fingerprint`."""

    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.py_func)
        self._kernel = kernel

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba looks here before it compiles, so this also chooses the files that it then saves.
        key = fingerprint(self._kernel, signature)
        name = f"{self._impl.filename_base}.{key}"
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, name, key)
        return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # On a full disk the kernel still runs, and is compiled next time.
            super().save_overload(signature, compiled)


def fingerprint(kernel: Any, signature: Any) -> str:
    """Return a digest of a kernel, the types of its arguments, and all that it reaches by name.

    It is taken from the code in memory, since a file may have changed since it was imported.
    """
    packages = {_package(kernel.py_func.__module__), _package(__name__)}
    words = _Describer(packages).describe((kernel, signature))
    return hashlib.sha256("\0".join(words).encode()).hexdigest()[:16]


def _package(module: str | None) -> str:
    return str(module).partition(".")[0]


class _Describer:
    """Spells out values and the functions of `packages`. Those of libraries are only named."""

    def __init__(self, packages: set[str]) -> None:
        self._packages = packages
        self._seen: set[FunctionType] = set()

    def describe(self, value: Any) -> Iterator[str]:
        if extending.is_jitted(value):
            yield from self.describe((sorted(value.targetoptions.items()), value.py_func))
        elif isinstance(value, extending._Intrinsic):
            # The operators on its types are not reached by any name, so its whole file counts.
            yield inspect.getsource(inspect.getmodule(value._defn) or value._defn)
        elif isinstance(value, FunctionType) and _package(value.__module__) in self._packages:
            yield from self._function(value)
        elif isinstance(value, types.BaseTuple):
            yield from self.describe((getattr(value, "instance_class", None), value.types))
        elif isinstance(value, tuple | list):
            yield from self.describe(type(value))
            for item in value:
                yield from self.describe(item)
            yield "end"
        elif isinstance(value, set | frozenset):
            yield repr(sorted(map(repr, value)))
        elif isinstance(value, np.ndarray):
            yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
        elif isinstance(value, type):
            members = ("__module__", "__qualname__", "_fields", "_field_defaults", "__members__")
            yield repr([getattr(value, name, None) for name in members])
        else:
            yield getattr(value, "__name__", None) or repr(value)

    def _function(self, function: FunctionType) -> Iterator[str]:
        yield function.__qualname__
        if function not in self._seen:
            self._seen.add(function)
            enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
            yield from self.describe((function.__defaults__, enclosed))
            yield from self._code(function.__code__, function.__globals__)

    def _code(self, code: CodeType, scope: dict[str, Any]) -> Iterator[str]:
        yield repr((code.co_code, code.co_names, code.co_argcount))
        for constant in code.co_consts:
            nested = isinstance(constant, CodeType)
            yield from self._code(constant, scope) if nested else self.describe(constant)
        for value in (scope[name] for name in code.co_names if name in scope):
            if isinstance(value, ModuleType) and _package(value.__name__) in self._packages:
                yield from self.describe([vars(value).get(name) for name in code.co_names])
            else:
                yield from self.describe(value)
