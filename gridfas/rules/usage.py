"""Tell what a rule's code does with its nodes, as far as its bytecode shows without running it."""

import dis
from collections.abc import Iterator
from itertools import pairwise
from types import FunctionType

from gridfas.rules.functions import ATTRIBUTE_LOADS, attribute_names, is_ours, nested_code, with_helpers
from gridfas.rules.rule import Rule

_DRAWS = frozenset({"random", "integer", "exponential", "normal", "random_neighbour"})
_InstructionPair = tuple[dis.Instruction, dis.Instruction]


def _instruction_pairs(function: FunctionType) -> Iterator[_InstructionPair]:
    """Yield each instruction of a function with the one that follows it."""
    for code in nested_code(function.__code__):
        steps = (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
        yield from pairwise(steps)


def _all_instruction_pairs(rule: Rule) -> Iterator[_InstructionPair]:
    """Yield each instruction of a rule's functions and their helpers, with the one that follows it."""
    for function in rule.functions.values():
        for helper in with_helpers(function):
            yield from _instruction_pairs(helper)


def _loads(step: dis.Instruction, attribute: str) -> bool:
    """Tell whether an instruction reads the attribute of this name."""
    return step.opname in ATTRIBUTE_LOADS and step.argval == attribute


def names_used(rule: Rule) -> set[str]:
    """Return every attribute that the rule's code names."""
    return {name for function in rule.functions.values() for name in attribute_names(function)}


def draws(rule: Rule) -> bool:
    """Tell whether a run of the rule takes random numbers from the seed."""
    if rule.is_stencil:
        return False
    return "rate" in rule.hooks or not _DRAWS.isdisjoint(names_used(rule))


def assigns(rule: Rule) -> bool:
    """Tell whether the rule has an assignment to an attribute anywhere."""
    return any(step.opname == "STORE_ATTR" for step, _ in _all_instruction_pairs(rule))


def returns_a_value(function: FunctionType) -> bool:
    """Tell whether a function may return anything but None."""
    for step in dis.get_instructions(function):
        if step.opname == "RETURN_CONST" and step.argval is not None:
            return True
    for before, step in pairwise(dis.get_instructions(function)):
        loads_none = before.opname == "LOAD_CONST" and before.argval is None
        if step.opname == "RETURN_VALUE" and (step.is_jump_target or not loads_none):
            return True
    return False


def fields_read_from_previous(rule: Rule) -> list[str]:
    """List the changing fields that a stencil may read from `old.previous`."""
    changing = [field.name for field in rule.changing]
    read = set()
    for step, following in _all_instruction_pairs(rule):
        if _loads(step, "previous"):
            if following.opname not in ATTRIBUTE_LOADS:
                return changing  # the node is kept or passed on, so any field may be read from it
            read.add(following.argval)
    return [name for name in changing if name in read]


def _own_nodes(function: FunctionType) -> set[str]:
    """Return the names of a hook's arguments that are never bound to another node."""
    code = function.__code__
    names = set(code.co_varnames[1 : code.co_argcount])
    for step, _ in _instruction_pairs(function):
        if "STORE_FAST" not in step.opname:
            continue
        if isinstance(step.argval, tuple):  # newer Pythons join two instructions in one
            names.difference_update(step.argval)
        else:
            names.discard(step.argval)
    return names - set(code.co_cellvars)


def _reads_position_elsewhere(function: FunctionType, own_nodes: set[str]) -> bool:
    """Tell whether a function may read `position` on anything but the variables named `own_nodes`."""
    for before, step in _instruction_pairs(function):
        on_own_node = before.opname.startswith("LOAD_FAST") and before.argval in own_nodes
        if _loads(step, "position") and (step.is_jump_target or not on_own_node):
            return True
    return False


def may_read_position_of_others(rule: Rule) -> bool:
    """Tell whether a user's code may read `position` on any node but the one that a hook is given."""
    users_functions = {name: function for name, function in rule.functions.items() if not is_ours(function)}
    called_by_user = {name for function in users_functions.values() for name in attribute_names(function)}
    called_by_kernels_only = {*rule.hooks.values(), *rule.observables} - called_by_user
    for name, function in users_functions.items():
        for helper in with_helpers(function):
            is_hook = helper is function and name in called_by_kernels_only
            own_nodes = _own_nodes(helper) if is_hook else set()
            if _reads_position_elsewhere(helper, own_nodes):
                return True
    return False
