"""Short vectors for kernels, where numba's compiler would not find them. LLVM maps them to any processor."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.datamodel.models import PrimitiveModel
from numba.extending import intrinsic, register_model

_BYTES = 64


class Vector(types.Type):
    """The numba type of 64 bytes of one kind of number, such as 32 int16, 16 float32 or 8 float64."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype, self.count = dtype, 8 * _BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorLayout(PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


def _address(context: Any, builder: Any, kind: types.Array, array: Any, index: Any) -> Any:
    element = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(element, context.get_value_type(Vector(kind.dtype)).as_pointer())


def _broadcast(builder: Any, vector: ir.VectorType, value: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Load a vector from a contiguous array at the flat `index`, without a bounds check."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=1)

    return Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=1)

    return types.none(array, types.intp, Vector(array.dtype)), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start reading the flat `index` into the cache. It may be out of bounds."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        word, bytes_at = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [bytes_at, word, word, word])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(
            fetch, [builder.bitcast(_address(context, builder, array, *args), bytes_at), word(0), word(2), word(1)]
        )

    return types.none(array, types.intp), generate


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """Return a vector with `value` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, context.get_value_type(signature.return_type), args[0])

    return Vector(value)(value), generate


@intrinsic
def vector_of(_: Any, values: Any) -> Any:
    """Return a vector of the tuple's numbers, padded with zeros."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)(None)
        for lane, value in enumerate(cgutils.unpack_tuple(builder, args[0])):
            vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
        return vector

    return Vector(values.dtype)(values), generate


@intrinsic
def add_scaled(_: Any, total: Any, factor: Any, value: Any) -> Any:
    """Return `total + factor * value`, for float vectors and a scalar `factor`."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        factors = _broadcast(builder, args[0].type, args[1])
        return builder.fadd(args[0], builder.fmul(factors, args[2], flags=["contract"]), flags=["contract"])

    return total(total, total.dtype, total), generate


@intrinsic
def add_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """Return `total + left * right` lane by lane, for floats."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.fadd(args[0], builder.fmul(args[1], args[2], flags=["contract"]), flags=["contract"])

    return total(total, total, total), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum of the lanes, for floats."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector, count, index = args[0], value.count, ir.IntType(32)
        while count := count // 2:
            halves = (ir.VectorType(index, count)(list(range(start, start + count))) for start in (0, count))
            vector = builder.fadd(*[builder.shuffle_vector(vector, vector, half) for half in halves])
        return builder.extract_element(vector, index(0))

    return value.dtype(value), generate


@intrinsic
def where_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then if left < right else otherwise` lane by lane, for integers."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.select(builder.icmp_signed("<", args[0], args[1]), args[2], args[3])

    return then(left, left, then, then), generate


@intrinsic
def count_bits(_: Any, value: Any) -> Any:
    """Return the number of an integer's bits that are set."""
    return value(value), lambda context, builder, _, args: builder.ctpop(args[0])
