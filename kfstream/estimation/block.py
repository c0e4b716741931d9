"""Blocks: objects whose fields both Python and the kernels use, and which a kernel gets as one pointer.

Numba would pass a tuple of fifty arrays by value, at every call, which is slow to compile and to run.
"""

import contextlib
import functools
import hashlib
import math
import mmap
from collections.abc import Callable
from typing import Any, Self, cast, dataclass_transform

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, intrinsic, models, register_model, unbox
from numpy.typing import DTypeLike, NDArray

_WORD = ir.IntType(64)


class BlockType(types.Type):
    def __init__(self, label: str, fields: tuple[tuple[str, Any, int], ...]) -> None:
        self.fields = {name: (kind, word) for name, kind, word in fields}
        super().__init__(f"{label}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:12]}")


class _Number:
    """Reads a field from the block's memory, where a kernel may have changed it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, block: "Block | None", owner: type) -> Any:
        if block is None:
            return self
        words, word = block._numbers[self._name]
        return words[word]


@dataclass_transform(kw_only_default=True, eq_default=False)
class Block:
    """Declare the fields as in a dataclass: numbers, C-contiguous arrays and other blocks.

    Kernels may assign to the numbers. Python may assign to any field a value of the same type.
    """

    def __init_subclass__(cls) -> None:
        for name, kind in cls.__annotations__.items():
            if kind in (int, float):
                setattr(cls, name, _Number(name))

    def __init__(self, **fields: Any) -> None:
        layout, size = [], 0
        for name, value in sorted(fields.items()):
            layout.append((name, _type_of(value), size))
            size += 5 + 2 * value.ndim if isinstance(value, np.ndarray) else 1
        memory = np.zeros(size, np.int64)
        views = {types.int64: memory.data, types.float64: memory.view(np.float64).data}
        self._words: memoryview
        self._numbers: dict[str, tuple[memoryview, int]]
        self._numba_type_: BlockType
        self.address: int
        self.__dict__.update(
            _words=memory.data,
            _numbers={},
            _numba_type_=_block_type(type(self).__name__, tuple(layout)),
            address=memory.ctypes.data,
        )
        for name, kind, word in layout:
            if kind is types.int64 or kind is types.float64:
                self._numbers[name] = (views[kind], word)
            setattr(self, name, fields[name])

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._numbers:
            words, word = self._numbers[name]
            words[word] = value
            if hasattr(type(self), name):
                return
        else:
            kind, word = self._numba_type_.fields[name]
            if isinstance(value, np.ndarray):
                old = self.__dict__.get(name, value)
                if not value.flags.c_contiguous or value.ndim != kind.ndim or value.dtype != old.dtype:
                    raise TypeError(f"{name} must stay a C-contiguous {kind}")
                # Numba's own form of an array, less the two owners: the block keeps the array alive.
                parts = (value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides)
                for offset, part in enumerate(parts, word + 2):
                    self._words[offset] = part
            elif isinstance(value, Block):
                if value._numba_type_ != kind:
                    raise TypeError(f"{name} must stay a {kind}")
                self._words[word] = value.address
            else:
                self._words[word] = bool(value)
        self.__dict__[name] = value


def spare_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return room that is seldom filled, and takes memory only where it is written. `np.zeros` may take it all."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= mmap.PAGESIZE:
        return np.zeros(shape, dtype)
    pages = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    with contextlib.suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages, dtype).reshape(shape)


def as_block(fields: Any) -> Any:
    """Return a block that kernels can use in place of this named tuple."""
    values = {name: as_block(part) if hasattr(part, "_fields") else part for name, part in fields._asdict().items()}
    return Block(**values)


class Task(Block):
    """A call of an entry point with one block, which a kernel makes by `run`.

    The two sides are compiled and cached apart. So the engine is compiled once for every kind of model, and
    the code for a kind only when it is first used.
    """

    code: int
    argument: int

    @classmethod
    def unbound(cls) -> Self:
        return cls(code=0, argument=0)

    def bind(self, function: Callable[[Any], None], block: Block) -> None:
        """Compile the function, or load it from the cache."""
        dispatcher: Any = function
        signature = (block._numba_type_,)
        if signature not in dispatcher.overloads:
            dispatcher.compile(signature)
        compiled = dispatcher.overloads[signature]
        self.code = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        self.argument = block.address
        self.__dict__["_bound"] = block


def _run(typing_context: Any, task: BlockType) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code, argument = (_load(context, builder, task, arguments[0], name) for name in ("code", "argument"))
        pointer_type = context.call_conv.get_function_type(types.none, [types.voidptr]).as_pointer()
        block = builder.inttoptr(argument, cgutils.voidptr_t)
        callee = builder.inttoptr(code, pointer_type)
        status, _ = context.call_conv.call_function(builder, callee, types.none, [types.voidptr], [block])
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(task), generate


run = cast(Callable[[Task], None], intrinsic(_run))
"""In a kernel, make the call to which a task is bound."""


@functools.cache
def _array_type(dtype: np.dtype[Any], ndim: int) -> Any:
    return types.Array(numba.from_dtype(dtype), ndim, "C")


_block_type = functools.cache(BlockType)


def _type_of(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _array_type(value.dtype, value.ndim)
    if isinstance(value, Block):
        return value._numba_type_
    if isinstance(value, bool | np.bool_):
        return types.boolean
    if isinstance(value, int | np.integer):
        return types.int64
    if isinstance(value, float):
        return types.float64
    raise TypeError(f"a block cannot hold {value!r}")


def _field(context: Any, builder: Any, block: BlockType, pointer: Any, name: str) -> tuple[Any, Any]:
    kind, word = block.fields[name]
    address = builder.gep(builder.bitcast(pointer, _WORD.as_pointer()), [_WORD(word)], inbounds=True)
    return kind, builder.bitcast(
        address, (_WORD if kind == types.boolean else context.get_value_type(kind)).as_pointer()
    )


def _load(context: Any, builder: Any, block: BlockType, pointer: Any, name: str) -> Any:
    kind, address = _field(context, builder, block, pointer, name)
    value = builder.load(address)
    if isinstance(kind, types.Array | BlockType):
        # Only Python replaces these, so a loop need not read them again after each of its stores.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return builder.trunc(value, cgutils.bool_t) if kind == types.boolean else value


def _store(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    kind, address = _field(context, builder, signature.args[0], arguments[0], name)
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    builder.store(builder.zext(value, _WORD) if kind == types.boolean else value, address)


def _unbox(block: BlockType, instance: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(instance, "address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = BlockType

    def generic_resolve(self, block: BlockType, name: str) -> Any:
        return block.fields[name][0] if name in block.fields else None


register_model(BlockType)(models.OpaqueModel)
infer_getattr(_Fields)
lower_getattr_generic(BlockType)(_load)
lower_setattr_generic(BlockType)(_store)
unbox(BlockType)(_unbox)
