"""The one way in which a kernel calls a rule: so that any fault in the rule is tied to a node and a time."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic

from gridfas.rules.compiled.node_type import EmittedNode, NodeType


def hook_caller(function: Any, hook: str, gives_number: bool) -> Any:
    """A compiled function (model, *nodes) that calls `function`, the rule's method named `hook`."""

    def typed(typing: Any, model: Any, nodes: tuple[NodeType, ...]) -> Any:
        called = types.Dispatcher(function).get_call_type(typing, (model, *nodes), {})
        result = called.return_type
        plain = result.type if isinstance(result, types.Optional) else result
        if gives_number and not isinstance(plain, types.Integer | types.Float | types.Boolean | types.IntEnumMember):
            code = function.py_func.__code__
            raise TypingError(f'{hook} returns no number.\nFile "{code.co_filename}", line {code.co_firstlineno}')

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            compiled = function.overloads[called.args]
            context.add_linking_libs([compiled.library])
            emitted = [EmittedNode(context, builder, *pair) for pair in zip(nodes, args[1:], strict=True)]
            for each in emitted:
                each.node.limits = model.limits(context, builder, args[0])
            passed = [args[0], *(each.node._getvalue() for each in emitted)]
            status, value = context.call_internal_no_propagate(builder, compiled.fndesc, called, passed)
            with cgutils.if_unlikely(builder, status.is_error):
                emitted[0].note_place(hook)
                context.call_conv.return_status_propagate(builder, status)
            if not gives_number:
                return context.get_dummy_value()
            if result is not plain:
                with cgutils.if_unlikely(builder, status.is_none):
                    emitted[0].stop(hook, "returned no number {where}. Give every branch a return.")
            return context.cast(builder, value, plain, types.float64)

        return (types.float64 if gives_number else types.void)(model, *nodes), emit

    if hook == "step":
        return intrinsic(lambda typing, model, old, new: typed(typing, model, (old, new)))
    return intrinsic(lambda typing, model, node: typed(typing, model, (node,)))


def hook_failure(hook: str, problem: str) -> Any:
    """A compiled function (node, first value, second value) that stops, and blames `hook` for `problem`."""

    @intrinsic
    def stop(_: Any, node: NodeType, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            with builder.if_then(cgutils.true_bit):  # a block must follow the one that returns
                EmittedNode(context, builder, node, args[0]).stop(hook, problem, *args[1:])

        return types.void(node, types.float64, types.float64), emit

    return stop
