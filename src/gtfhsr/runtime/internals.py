"""Every name that Numba and SciPy do not promise to keep. Each use has a fallback, for when it is gone.

Without them kernels still run and give the same results, but start more slowly. `gtfhsr info` says when that is so.
"""

import contextlib
import ctypes
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from gtfhsr.runtime.cache import KernelFiles

lost: set[str] = set()  # what this process has had to do without


def compile_options() -> dict[str, Any]:
    """Options that leave out reference counts, which kernels do not need and which threads would contend for."""
    try:
        from numba.core.options import DefaultOptions

        return {name: value for name, value in {"_nrt": False}.items() if hasattr(DefaultOptions, name)}
    except ImportError:
        return {}


class _Cache:
    """What a Numba dispatcher calls on its cache."""

    cache_path = None

    def __init__(self, files: KernelFiles) -> None:
        self._files = files

    def load_overload(self, signature: Any, context: Any) -> Any:
        with _doing_without("the kernel cache"):
            from numba.core.compiler import CompileResult
            from numba.core.runtime import rtsys

            if payload := self._files.load((signature, context.codegen().magic_tuple())):
                # Loading needs none of the compiler that Numba's own cache would import, and seldom its allocator.
                if b"NRT_" in payload:
                    rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with _doing_without("the kernel cache"):
            from numba.core.serialize import dumps

            if not result.library.has_dynamic_globals:
                (name, kind, (machine_code, _)), *rest = result._reduce()
                library = name, kind, (machine_code, _entry_points(result.fndesc))
                self._files.save((signature, result.codegen.magic_tuple()), dumps((library, *rest)))

    def flush(self) -> None:
        """There is no index to clear."""


def _entry_points(function: Any) -> bytes:
    """Stand in for a function's bitcode, which is slow to load. Kernels are called by address, and never linked."""
    module, byte = ir.Module(), ir.IntType(8)
    for name in function.llvm_func_name, function.llvm_cpython_wrapper_name:
        ir.GlobalVariable(module, byte, name).initializer = byte(0)
    return binding.parse_assembly(str(module)).as_bitcode()


def attach_cache(dispatcher: Any, files: KernelFiles) -> None:
    """Keep what a jitted function compiles in these files. The fallback is to compile in every process."""
    if not hasattr(dispatcher, "_cache"):
        lost.add("the kernel cache")
    dispatcher._cache = _Cache(files)


def kernel_address(dispatcher: Any, arguments: tuple[Any, ...]) -> int | None:
    """Where the machine code for these arguments begins, compiled if need be. None if Numba does not tell."""
    signature = tuple(numba.typeof(argument) for argument in arguments)
    with _doing_without("Numba's threads"):
        dispatcher.compile(signature)
        result = dispatcher.overloads[signature]
        result.target_context.call_conv.call_function  # noqa: B018  (`store_arguments` will need it)
        return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name)) or None
    return None


@intrinsic
def store_arguments(_: Any, block: Any, arguments: Any) -> Any:
    """Copy a tuple of arguments to `block`, and return the address of a C function that unpacks them for a kernel.

    That function is status = unpack(kernel's address, block's address, thread's index, number of threads).
    """
    thread = types.UniTuple(types.intp, 2)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        word, stored = context.get_value_type(types.intp), values[1].type.as_pointer()
        builder.store(values[1], builder.bitcast(array_fields(context, builder, block, values[0]).data, stored))

        unpack = ir.Function(builder.module, ir.FunctionType(word, [word] * 4), f"{builder.function.name}.unpack")
        body, (kernel, address, *place) = ir.IRBuilder(unpack.append_basic_block()), unpack.args
        loaded, kinds = body.load(body.inttoptr(address, stored)), [thread, *arguments]
        given = [
            context.make_tuple(body, thread, place),
            *(body.extract_value(loaded, n) for n in range(len(arguments))),
        ]
        callee = body.inttoptr(kernel, context.call_conv.get_function_type(types.none, kinds).as_pointer())
        status, _ = context.call_conv.call_function(body, callee, types.none, kinds, given)
        body.ret(body.zext(status.is_error, word))
        return builder.ptrtoint(unpack, word)

    return types.intp(block, arguments), generate


def array_fields(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The `data` and `shape` of an array, inside an intrinsic."""
    return context.make_array(kind)(context, builder, value)


def lapack_routine(name: str, arguments: int) -> Callable[..., None] | None:
    """A LAPACK routine that takes pointers, and lets other threads run meanwhile. SciPy's wrappers do not."""
    with _doing_without("LAPACK without the GIL"):
        address = get_cython_function_address("scipy.linalg.cython_lapack", name)
        return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)
    return None


@contextlib.contextmanager
def _doing_without(what: str) -> Iterator[None]:
    try:
        yield
    except (AttributeError, ImportError, LookupError, TypeError, ValueError):
        lost.add(what)
