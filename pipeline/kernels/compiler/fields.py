"""How numba reads and writes the fields of a Struct, and copies records."""

import operator
from typing import Any, get_args

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.np.arrayobj import populate_array

from subnyq.kernels.structs import Struct

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_WORD = ir.IntType(64)


class StructType(types.Type):
    def __init__(self, struct: type[Struct]) -> None:
        self.struct = struct
        super().__init__(f"{struct.__module__}.{struct.__name__}")

    def type_of(self, name: str) -> Any:
        kind = self.struct._layout[name][1]
        if get_args(kind):
            return types.Array(numba.from_dtype(np.dtype(get_args(kind)[1])), get_args(kind)[2], "C")
        return _SCALARS[kind] if kind in _SCALARS else StructType(kind)

    def field(self, builder: Any, pointer: Any, name: str, stored: Any, word: int = 0) -> Any:
        at = _WORD(self.struct._layout[name][0] + word)
        return builder.bitcast(
            builder.gep(builder.bitcast(pointer, _WORD.as_pointer()), [at]), stored.as_pointer()
        )


extending.register_model(StructType)(extending.models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.type_of(name) if name in struct.struct._layout else None


def _read(context: Any, builder: Any, struct: StructType, pointer: Any, name: str) -> Any:
    def fixed(stored: Any, word: int = 0) -> Any:
        value = builder.load(struct.field(builder, pointer, name, stored, word))
        # No store can change it, so LLVM may keep it out of loops.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    kind = struct.type_of(name)
    if isinstance(kind, StructType):
        return fixed(context.get_value_type(kind))
    if not isinstance(kind, types.Array):
        return context.unpack_value(
            builder, kind, struct.field(builder, pointer, name, context.get_data_type(kind))
        )
    array = context.make_array(kind)(context, builder)
    shape = [fixed(_WORD, 1 + axis) for axis in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    populate_array(array, fixed(array.data.type), shape, strides, strides[-1], meminfo=None)
    return array._getvalue()


def _write(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (struct, given), (pointer, value) = signature.args, arguments
    kind = struct.type_of(name)
    field = struct.field(builder, pointer, name, context.get_data_type(kind))
    context.pack_value(builder, kind, context.cast(builder, value, given, kind), field)


@extending.lower_builtin(operator.setitem, types.Array, types.Integer, types.Record)  # type: ignore[untyped-decorator]
def _copy_record(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """numba loads and stores each byte of a record apart, on which LLVM spends seconds."""
    (kind, index_kind, record), (array, index, source) = signature.args, arguments
    array, index = (
        context.make_array(kind)(context, builder, array),
        context.cast(builder, index, index_kind, types.intp),
    )
    target = cgutils.get_item_pointer(
        context, builder, kind, array, [index], boundscheck=context.enable_boundscheck
    )
    cgutils.raw_memmove(builder, target, source, _WORD(1), record.size)
    return context.get_dummy_value()


extending.lower_getattr_generic(StructType)(_read)
extending.lower_setattr_generic(StructType)(_write)
