"""One function through numba, as far as LLVM's bitcode. The functions that it calls are only declared."""

import hashlib
import inspect
import pickle
from collections.abc import Callable
from typing import Any, get_args

import numba
from llvmlite import binding as llvm
from numba import extending
from numba.core import cgutils, compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.cpu import FastMathOptions
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global

from subnyq.kernels.compiler.build import Call
from subnyq.kernels.compiler.fields import StructType
from subnyq.kernels.jit import PARTS, UNALIASED
from subnyq.kernels.structs import Struct

_NUMBERS = {bool: types.boolean, int: types.int64, float: types.float64, complex: types.complex128}
# Everything but the flags that assume NaN and infinity away.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_calls: dict[str, Call] = {}


class _Unoptimised(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _declared(annotation: Any) -> Any:
    """The type that an annotation stands for, or None if the caller's argument decides."""
    if annotation is None:
        return types.none
    if getattr(annotation, "__origin__", None) is tuple:
        return types.containers.BaseTuple.from_types([_declared(each) for each in get_args(annotation)])
    if isinstance(annotation, type) and issubclass(annotation, Struct):
        return StructType(annotation)
    return _NUMBERS.get(annotation)


def _signature(function: Callable[..., Any], given: Any) -> Any:
    *wanted, result = map(_declared, inspect.get_annotations(function).values())
    for declared, actual in zip(wanted, given or wanted, strict=True):
        if declared == types.int64 and isinstance(actual, types.Float):
            raise TypeError(f"{function.__name__} was given a float for an int")
    return result(*(declared or actual for declared, actual in zip(wanted, given or wanted, strict=True)))


def declare_parts() -> None:
    for name, function in PARTS.items():
        _declare(name, function)


def _declare(name: str, function: Callable[..., Any]) -> None:
    class Template(AbstractTemplate):  # type: ignore[misc]
        key = staticmethod(function)

        def generic(self, arguments: Any, _: Any) -> Any:
            return _signature(function, arguments)

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        symbol = f"{name}.{hashlib.sha256(str(signature).encode()).hexdigest()[:8]}"
        _calls[symbol] = Call(name, symbol, pickle.dumps(signature.args))
        convention, result = context.call_conv, signature.return_type
        kind = convention.get_function_type(result, signature.args)
        callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
        status, value = convention.call_function(builder, callee, result, signature.args, values)
        if numba.config.BOUNDSCHECK:
            with builder.if_then(status.is_error):
                convention.return_status_propagate(builder, status)
        return value

    infer_global(function, types.Function(Template))
    extending.lower_builtin(function, types.misc.VarArg(types.Any))(call)


def lower(call: Call) -> tuple[bytes, list[Call]]:
    """The function's bitcode, and the calls in it."""
    function, flags = PARTS[call.name], compiler.Flags()
    signature = _signature(function, call.types and pickle.loads(call.types))
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    # Without numba's runtime a kernel cannot allocate, and slicing counts no references.
    flags.nrt, flags.noalias = False, call.name in UNALIASED
    flags.error_model, flags.fastmath = "numpy", FastMathOptions(_FAST_MATH)
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _Unoptimised(target.codegen(), call.symbol)
    _calls.clear()
    result = compiler.compile_extra(
        typing, target, function, signature.args, signature.return_type, flags, {}, library
    )
    with numba.core.compiler_lock.global_compiler_lock:
        library._ensure_finalized()
    module = llvm.parse_bitcode(library._final_module.as_bitcode())
    module.get_function(result.fndesc.mangled_name).name = call.symbol
    # numba numbers its own helpers by process, so two parts may mean different things by one name.
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != call.symbol:
            value.linkage = "internal"
    return module.as_bitcode(), list(_calls.values())
