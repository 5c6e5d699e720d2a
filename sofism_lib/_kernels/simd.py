"""Short vectors that live in the processor's registers, for the numba kernels.

The kernels work on rows of about 20 numbers, too short for the compiler to vectorise well by
itself. Here ``load(array, index, WIDTH)`` makes such a row one value, which can be added,
multiplied and stored again. LLVM turns that into the vector instructions of any processor.
Indices count through the flattened, contiguous array, and nothing checks them.
"""

import operator
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


class _Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype} x {width})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        # LLVM keeps only powers of two in registers, so a vector is several parts of such a size.
        lanes = vector.width & -vector.width
        part = ir.VectorType(manager.lookup(vector.dtype).get_value_type(), lanes)
        super().__init__(manager, vector, ir.ArrayType(part, vector.width // lanes))


def _pointers(context: Any, builder: Any, signature: Any, args: Any, width: int) -> list[Any]:
    """Point at each part of the vector that begins at ``args[0].flat[args[1]]``."""
    array = signature.args[0]
    data = context.make_array(array)(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    whole = context.get_value_type(_Vector(array.dtype, width))
    start = builder.bitcast(builder.gep(data, [index]), whole.element.as_pointer())
    return [builder.gep(start, [index.type(k)]) for k in range(whole.count)]


def _parts(builder: Any, vector: Any) -> list[Any]:
    return [builder.extract_value(vector, k) for k in range(vector.type.count)]


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, width: Any) -> Any:
    """Return ``array.flat[index : index + width]``. The width is a constant."""
    if array.layout != "C" or not isinstance(width, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        positions = _pointers(context, builder, signature, args, width.literal_value)
        return cgutils.pack_array(
            builder, [builder.load(position, align=1) for position in positions]
        )

    return _Vector(array.dtype, width.literal_value)(array, index, width), emit


@intrinsic(prefer_literal=True)
def zeros(typing: Any, array: Any, width: Any) -> Any:
    """Return a vector of zeros with the array's type."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    vector = _Vector(array.dtype, width.literal_value)
    return vector(array, width), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Set ``array.flat[index : index + width] = vector``."""
    if array.layout != "C" or array.dtype != vector.dtype:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        positions = _pointers(context, builder, signature, args, vector.width)
        for position, part in zip(positions, _parts(builder, args[2]), strict=True):
            builder.store(part, position, align=1)

    return types.void(array, index, vector), emit


@intrinsic
def add_to(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Do ``array.flat[index : index + width] += vector`` on floats. The vector may be bytes."""
    if array.layout != "C" or vector.dtype not in (array.dtype, types.uint8):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        positions = _pointers(context, builder, signature, args, vector.width)
        for position, part in zip(positions, _parts(builder, args[2]), strict=True):
            old = builder.load(position, align=1)
            new = builder.uitofp(part, old.type) if vector.dtype == types.uint8 else part
            builder.store(builder.fadd(old, new, flags=("contract",)), position, align=1)

    return types.void(array, index, vector), emit


def _define(name: str, *operators: Any) -> None:
    """Give vectors an arithmetic operator. A number on its left stands for a vector of it."""

    def result_type(left: Any, right: Any) -> Any:
        fits = left == right or isinstance(left, types.Number)
        return right if isinstance(right, _Vector) and fits else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (left, right), rights = signature.args, _parts(builder, args[1])
        if isinstance(left, _Vector):
            lefts = _parts(builder, args[0])
        else:
            number, part = context.cast(builder, args[0], left, right.dtype), rights[0].type
            first = builder.insert_element(part(None), number, ir.IntType(32)(0))
            everywhere = ir.VectorType(ir.IntType(32), part.count)(None)
            lefts = [builder.shuffle_vector(first, first, everywhere)] * len(rights)
        if isinstance(right.dtype, types.Integer):
            combine = getattr(builder, name)
        else:
            combine = partial(getattr(builder, "f" + name), flags=("contract",))
        return cgutils.pack_array(builder, list(map(combine, lefts, rights)))

    for symbol in operators:
        type_callable(symbol)(lambda context: result_type)
        lower_builtin(symbol, _Vector, _Vector)(emit)
        lower_builtin(symbol, types.Number, _Vector)(emit)


_define("add", operator.add, operator.iadd)
_define("sub", operator.sub, operator.isub)
_define("mul", operator.mul)
