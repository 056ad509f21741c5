"""SciPy's BLAS and LAPACK, for compiled kernels to call.

Numba's own ``np.linalg`` takes seconds to compile, and has no triangular solver. Matrices here are
contiguous and in C order, so Fortran sees each as its transpose.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from telescope_sim.arrays import Floats
from telescope_sim.compiled import subroutine

# A kernel that is read from the cache on disk finds these routines again by their names.
for _module, _name in [
    ("lapack", "dpotrf"),
    ("blas", "dtrsm"),
    ("blas", "dtrsv"),
    ("blas", "dgemm"),
    ("blas", "dsyrk"),
]:
    _address = get_cython_function_address(f"scipy.linalg.cython_{_module}", _name)
    binding.add_symbol(f"slatscope_{_name}", _address)

_LOWER, _RIGHT, _PLAIN, _TRANSPOSED = (np.uint8(ord(letter)) for letter in "LRNT")


@intrinsic(prefer_literal=True)
def _fortran(typing: Any, name: Any, arguments: Any) -> Any:
    """Call a Fortran routine with a tuple of arguments, each of which is passed by its address."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        addresses = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.Array):
                address = context.make_array(kind)(context, builder, value).data
            else:
                is_index = isinstance(kind, types.Integer) and kind != types.uint8
                value = context.cast(builder, value, kind, types.int32) if is_index else value
                address = cgutils.alloca_once_value(builder, value)
            addresses.append(builder.bitcast(address, cgutils.voidptr_t))
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(addresses))
        symbol = f"slatscope_{name.literal_value}"
        builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), addresses)

    return types.void(name, arguments), generate


@subroutine
def factor_in_place(matrix: Floats) -> bool:
    """Overwrite the upper triangle of H with U, where ``H = U'U``; say whether that exists."""
    status, size = np.empty(1, np.int32), len(matrix)
    _fortran("dpotrf", (_LOWER, size, matrix, max(size, 1), status))
    return status[0] == 0


@subroutine
def divide_in_place(upper: Floats, values: Floats, transposed: bool) -> None:
    """Overwrite the `values` B with X, where ``U X = B``, or ``U'X = B`` if transposed."""
    size, count = values.shape
    if size and count == 1:  # The routine for many columns would first copy all of U.
        way = _PLAIN if transposed else _TRANSPOSED
        _fortran("dtrsv", (_LOWER, way, _PLAIN, size, upper, size, values, 1))
    elif size and count:
        way = _TRANSPOSED if transposed else _PLAIN
        _fortran(
            "dtrsm", (_RIGHT, _LOWER, way, _PLAIN, count, size, 1.0, upper, size, values, count)
        )


@subroutine
def upper_gram(matrix: Floats) -> Floats:
    """Return ``A'A`` for a `matrix` A that is not empty. Only the upper triangle is set."""
    rows, size = matrix.shape
    out = np.empty((size, size))
    _fortran("dsyrk", (_LOWER, _PLAIN, size, rows, 1.0, matrix, size, 0.0, out, size))
    return out


@subroutine
def subtract_product(out: Floats, left: Floats, right: Floats, transposed: bool) -> None:
    """Subtract ``A B`` from `out`, or ``A'B`` if transposed, for a `left` A and a `right` B."""
    (size, count), inner = out.shape, len(right)
    if size and count and inner:
        way, width = _TRANSPOSED if transposed else _PLAIN, size if transposed else inner
        _fortran(
            "dgemm",
            (_PLAIN, way, count, size, inner, -1.0, right, count, left, width, 1.0, out, count),
        )
