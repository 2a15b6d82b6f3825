"""Passing a large named tuple to kernels by its address.

numba passes a tuple by value, as hundreds of separate numbers. Copying them would take a third of a march's time.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils, imputils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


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
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.record).get_value_type().as_pointer())


@infer_getattr
class _ReferenceFields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, field: str) -> types.Type:
        return reference.type_of(field)


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, reference: Reference, address: Any, field: str) -> Any:
    place = cgutils.gep_inbounds(builder, address, 0, reference.record.fields.index(field))
    member = reference.type_of(field)
    if isinstance(member, Reference):
        return place
    return imputils.impl_ret_borrowed(context, builder, member, builder.load(place))


@intrinsic
def reference_to(typing_context: Any, record: types.BaseNamedTuple) -> tuple[Any, Callable[..., Any]]:
    """For an argument of an entry point: Python keeps its arrays alive until that returns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return Reference(record)(record), generate
