"""Call a rule's hooks from a kernel. This is the only way, so that any fault is tied to a node and a time."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic

from gridfas.rules.compiled.guard_checks import without_none
from gridfas.rules.compiled.model_type import LIMITS_SLOT, ModelType
from gridfas.rules.compiled.node_type import EmittedNode, NodeType


def _require_number(result: Any, function: Any, hook: str) -> None:
    """Refuse to compile a hook whose result, of this Numba type, is never a number."""
    if not isinstance(result, types.Integer | types.Float | types.Boolean | types.IntEnumMember):
        code = function.py_func.__code__
        raise TypingError(f'{hook} returns no number.\nFile "{code.co_filename}", line {code.co_firstlineno}')


def hook_caller(function: Any, hook: str, gives_number: bool) -> Any:
    """Return a compiled function (model, *nodes) that calls `function`, the rule's method named `hook`.

    If the method fails, the function notes the hook, the node and the time for the message, and passes the error on.
    With `gives_number` it returns the method's result as a float, and otherwise nothing.
    """

    def type_call(typing: Any, model: ModelType, node_types: tuple[NodeType, ...]) -> Any:
        """Compile the method for these types, and return the signature of a call to it with its `emit` function."""
        call_type = types.Dispatcher(function).get_call_type(typing, (model, *node_types), {})
        may_return_none = isinstance(call_type.return_type, types.Optional)
        result_type = without_none(call_type.return_type)
        if gives_number:
            _require_number(result_type, function, hook)

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            """Emit the call, with the fields' limits in each node, and the branches for a failure or no result."""
            model_value, *node_values = args
            nodes = []
            for kind, value in zip(node_types, node_values, strict=True):
                emitted = EmittedNode(context, builder, kind, value)
                emitted.node.limits = model.constant(context, builder, model_value, LIMITS_SLOT)
                nodes.append(emitted)

            compiled = function.overloads[call_type.args]
            context.add_linking_libs([compiled.library])
            passed = [model_value, *(emitted.value() for emitted in nodes)]
            status, result = context.call_internal_no_propagate(builder, compiled.fndesc, call_type, passed)
            with cgutils.if_unlikely(builder, status.is_error):
                nodes[0].note_place(hook)
                context.call_conv.return_status_propagate(builder, status)

            if not gives_number:
                return context.get_dummy_value()
            if may_return_none:
                with cgutils.if_unlikely(builder, status.is_none):
                    nodes[0].stop(hook, "returned no number {where}. Give every branch a return.")
            return context.cast(builder, result, result_type, types.float64)

        returned = types.float64 if gives_number else types.void
        return returned(model, *node_types), emit

    if hook == "step":
        return intrinsic(lambda typing, model, old, new: type_call(typing, model, (old, new)))
    return intrinsic(lambda typing, model, node: type_call(typing, model, (node,)))


def hook_failure(hook: str, problem: str) -> Any:
    """Return a compiled function (node, first value, second value) that stops, and blames `hook` for `problem`."""

    @intrinsic
    def stop(_: Any, node: NodeType, first: Any, second: Any) -> Any:
        """Stop the run with a fault at `node`. The message shows `first` as {0}, and `second` as {1}."""

        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
            """Emit the notes of the fault, and the return that raises it."""
            node_value, *values = args
            with builder.if_then(cgutils.true_bit):  # a block must follow the one that returns
                EmittedNode(context, builder, node, node_value).stop(hook, problem, *values)

        return types.void(node, types.float64, types.float64), emit

    return stop
