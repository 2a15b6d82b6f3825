"""Passing a large named tuple to kernels by its address.

numba passes a tuple by value, as hundreds of separate numbers. Copying them would take a third of a march's time.
"""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from gridmaser.solver.numba_types import BaseContext, DataModelManager, Signature, Typed, TypingContext


class Reference(types.Type):
    """The address of a named tuple. It has the tuple's fields, and a field that is a named tuple is a reference too."""

    def __init__(self, record: types.BaseNamedTuple) -> None:
        self.record = record
        super().__init__(name=f"reference({record})")

    def type_of(self, field: str) -> types.Type:
        member = self.record[self.record.fields.index(field)]
        if isinstance(member, types.NamedTuple):
            return Reference(member)
        return member


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, reference: Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.record).get_value_type().as_pointer())


@infer_getattr
class _ReferenceFields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, field: str) -> types.Type:
        return reference.type_of(field)


@lower_getattr_generic(Reference)
def _read_field(
    context: BaseContext, builder: ir.IRBuilder, reference: Reference, address: ir.Value, field: str
) -> ir.Value:
    place = cgutils.gep_inbounds(builder, address, 0, reference.record.fields.index(field))
    member = reference.type_of(field)
    if isinstance(member, Reference):
        return place
    return imputils.impl_ret_borrowed(context, builder, member, builder.load(place))


@intrinsic
def reference_to(typing_context: TypingContext, record: types.BaseNamedTuple) -> Typed:
    """For an argument of an entry point: Python keeps its arrays alive until that returns."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return cgutils.alloca_once_value(builder, arguments[0])

    return Reference(record)(record), generate
