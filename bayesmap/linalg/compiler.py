"""The decorators of every numba function in the package, and the cache of their machine code.

A kernel's machine code holds that of the kernels it calls and the values of the constants it reads, but numba's
own cache watches only the file in which the kernel is written. This one follows the names that a kernel uses, into
any module, so an edit compiles again just the kernels that it can reach.
"""

import gc
import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import EnumMeta
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import serialize, types
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic
from numba.core.registry import CPUDispatcher
from numba.core.types.abstract import Type
from numba.core.types.containers import BaseTuple
from numba.extending import intrinsic

from bayesmap.files import atomic_path, cache_home

# Unsigned indices spare numba its check for negative ones.
u = np.uint64


def kernel(function: Callable) -> Dispatcher:
    """Compile a function at its first call. If it is at a module's top level, keep the machine code on disk."""
    return _cached(function, set())


def in_place(function: Callable) -> Dispatcher:
    """As `kernel`, for a function that makes no array. It counts no references, which threads would contend for."""
    return _cached(function, set(), _nrt=False)


def inner(function: Callable) -> Dispatcher:
    """As `in_place`, for a function that kernels call. Half of a small kernel's compiling is for Python's sake."""
    return _cached(function, set(), _nrt=False, for_python=False)


def summing(function: Callable) -> Dispatcher:
    """As `kernel`, with leave to reorder sums so that they vectorize.

    Use it only for loops that write to no second array: those choose between vector and scalar code by the
    arrays' addresses, so the same seed would round differently from run to run.
    """
    return _cached(function, {"reassoc", "contract", "nsz"})


def inlined(function: Callable) -> Dispatcher:
    """Compile a function as a part of each kernel that calls it."""
    return numba.njit(function, inline="always")


def uncached(function: Callable) -> Dispatcher:
    """Compile a closure whose machine code PyTensor keeps, under its `source_key`."""
    return numba.njit(function)


def signature_to_compile(function: Any, *examples: object) -> tuple[Type, ...] | None:
    """The types of arguments like these, unless the kernel is compiled already or is in the cache."""
    if not isinstance(function, Dispatcher) or function.overloads:
        return None
    signature, files = tuple(map(numba.typeof, examples)), _Cache(function)
    name = files._file_name(signature)
    return None if any(os.path.exists(folder / name) for folder in files._folders()) else signature


def address_of(function: Any, *examples: object) -> int:
    """Compile a kernel that returns a float for arguments like these, and return what `call_at` needs to call it."""
    signature = tuple(map(numba.typeof, examples))
    function.compile(signature)
    compiled = function.overloads[signature]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def call_at(typing_context: object, address: Type, arguments: BaseTuple) -> tuple[object, Callable]:
    """In a kernel, call another by its address, so that neither is compiled into the other."""

    def generate(context: Any, builder: Any, signature: object, values: list[object]) -> object:
        kinds, convention = tuple(arguments), context.call_conv
        function = builder.inttoptr(
            values[0], convention.get_function_type(types.float64, kinds).as_pointer()
        )
        given = [builder.extract_value(values[1], place) for place in range(len(kinds))]
        return convention.call_function(builder, function, types.float64, kinds, given)[1]

    return types.float64(address, arguments), generate


@intrinsic
def as_float(typing_context: object, bits: Type) -> tuple[object, Callable]:
    """In a kernel, the float that has an integer's 64 bits."""

    def generate(context: Any, builder: Any, signature: object, values: list[object]) -> object:
        return builder.bitcast(values[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


def source_key(function: Callable) -> str:
    """Return a digest of all that a kernel is compiled from, which holds for one version of Python."""
    return _digest(numba.__version__, np.__version__, *_describe(function, (), set()))


def _cached(function: Callable, fastmath: set[str], _nrt: bool = True, for_python: bool = True) -> Dispatcher:
    # An option left unset would be taken from whichever caller happened to be compiled first.
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath, "no_cfunc_wrapper": True}
    options |= {"nopython": True, "_nrt": _nrt, "no_cpython_wrapper": not for_python}
    dispatcher = (CPUDispatcher if for_python else _Inner)(
        function, locals={}, targetoptions=options, pipeline_class=_Pipeline
    )
    # Closures of one name could not be told apart, and a notebook's kernel has no folder to be kept in.
    if function.__qualname__ == function.__name__ and _top_file(function):
        dispatcher._cache = _Cache(dispatcher)
    return dispatcher


class _Library(JITCodeLibrary):
    """It leaves out optimizations that gain nothing here. Should numba rename these methods, they would just run."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if (
                function.name.startswith("_ZN7cpython") and function.blocks
            ):  # It only unpacks Python's arguments.
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """The whole module is optimized later, twice."""
        module.data_layout = self._codegen._data_layout


class _Pipeline(Compiler):
    def compile_extra(self, function: Callable) -> CompileResult:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        was_collecting = gc.isenabled()
        gc.disable()  # Compiling makes so many objects that searching them for garbage would slow it.
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class _Inner(CPUDispatcher):
    """Its machine code has no entry for Python, so a call from there goes to a copy that has one."""

    def __call__(self, *arguments: object) -> Any:
        return self._for_python(*arguments)

    @cached_property
    def _for_python(self) -> Dispatcher:
        return in_place(self.py_func)


def _top_file(function: Callable) -> str:
    return getattr(sys.modules.get(function.__module__.partition(".")[0]), "__file__", None) or ""


class _Cache(NullCache):
    """A file for each signature, whose name says all that it was made from. Processes share no index."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self.dispatcher = dispatcher

    def load_overload(self, signature: tuple[Type, ...], context: Any) -> CompileResult | None:
        context.refresh()
        name = self._file_name(signature)
        for folder in self._folders():
            with suppress(Exception):  # A file that is missing or damaged is made again.
                return CompileResult._rebuild(context, *pickle.loads((folder / name).read_bytes()))
        return None

    def save_overload(self, signature: tuple[Type, ...], compiled: CompileResult) -> None:
        if compiled.library.has_dynamic_globals or " at 0x" in str(signature):  # true of this process only
            return
        name = self._file_name(signature)
        for folder in self._folders():
            with suppress(OSError):
                with atomic_path(folder / name) as scratch:
                    scratch.write_bytes(serialize.dumps(compiled._reduce()))
                self._remove_stale(folder, name)
                return

    def _file_name(self, signature: tuple[Type, ...]) -> str:
        function, processor = self.dispatcher.py_func, self.dispatcher.targetctx.codegen().magic_tuple()
        python = f"py{sys.version_info.major}{sys.version_info.minor}"
        variant = _digest(processor, *map(_describe_type, signature))
        return (
            f"{function.__module__}-{function.__name__}-{python}-{source_key(self.dispatcher)}-{variant}.nbc"
        )

    def _package(self) -> Path:
        return Path(_top_file(self.dispatcher.py_func)).absolute().parent

    def _folders(self) -> list[Path]:
        """All are read, so that a cache made with a container's image serves; the first that allows it is written."""
        package = self._package()
        installation = f"kernels-{_digest(package)}"
        usual = [package / "__pycache__" / "kernels", cache_home() / "bayesmap" / installation]
        return [Path(numba.config.CACHE_DIR, installation), *usual] if numba.config.CACHE_DIR else usual

    def _remove_stale(self, folder: Path, fresh: str) -> None:
        """Remove this kernel's older code, and that of kernels which have been moved or deleted."""
        *owner, key, _ = fresh.split("-")
        for path in folder.glob("[!.]*-*-*-*-*.nbc"):
            module, name, python, other_key, _ = path.name.rsplit("-", 4)
            if module in sys.modules:
                exists = hasattr(sys.modules[module], name)
            else:
                source = self._package().joinpath(*module.split(".")[1:])
                exists = source.with_suffix(".py").exists() or (source / "__init__.py").exists()
            if not exists or ([module, name, python] == owner and other_key != key):
                path.unlink(missing_ok=True)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _file_digest(module: str) -> str:
    with suppress(OSError):
        return _digest(Path(sys.modules[module].__file__ or "").read_bytes())
    return ""


def _describe(value: object, names: tuple[str, ...], seen: set[int]) -> Iterator[object]:
    """Yield what numba would build into a kernel that reads this value, and uses these names."""
    if isinstance(value, Dispatcher):
        yield value.py_func.__module__, value.py_func.__name__
        if id(value) not in seen:
            seen.add(id(value))
            yield from _describe_kernel(value, seen)
    elif isinstance(value, _Intrinsic):  # Any part of its module may help to generate its code.
        yield value.__name__, _file_digest(value.__module__)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if value.__name__.partition(".")[0] not in ("numpy", "math"):
            yield from _describe_names(vars(value), names, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_argcount
        yield from _describe(value.co_consts, names, seen)
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _describe(item, names, seen)
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, EnumMeta):
        yield value.__members__
    elif callable(value):
        yield [
            getattr(value, name, None) for name in ("__module__", "__name__", "_fields", "_field_defaults")
        ]
    else:
        yield repr(value).partition(" at 0x")[0]


def _describe_kernel(dispatcher: Dispatcher, seen: set[int]) -> Iterator[object]:
    function = dispatcher.py_func
    names = _names(function.__code__)
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    options = tuple(sorted(dispatcher.targetoptions.items()))
    yield from _describe((function.__code__, function.__defaults__, enclosed, options), names, seen)
    yield from _describe_names(function.__globals__, names, seen)


def _describe_names(space: dict[str, object], names: tuple[str, ...], seen: set[int]) -> Iterator[object]:
    for name in names:
        if name in space:
            yield name
            yield from _describe(space[name], tuple(other for other in names if other != name), seen)


def _names(code: CodeType) -> tuple[str, ...]:
    inner = (name for item in code.co_consts if isinstance(item, CodeType) for name in _names(item))
    return (*code.co_names, *inner)


def _describe_type(kind: Type) -> object:
    """A type's own text leaves out a named tuple's fields, whose order the machine code depends on."""
    if not isinstance(kind, BaseTuple):
        return str(kind)
    return [*_describe(getattr(kind, "instance_class", None), (), set()), *map(_describe_type, kind)]
