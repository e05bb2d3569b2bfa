"""What a rule's code does with its nodes, as far as its bytecode tells without running it."""

import dis
from collections.abc import Iterable, Iterator
from itertools import pairwise
from types import FunctionType

from gridfas.rules.functions import attribute_names, is_helper, is_ours, nested_code, reachable
from gridfas.rules.rule import Rule

_DRAWS = frozenset({"random", "integer", "exponential", "normal", "random_neighbour"})
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_Pair = tuple[dis.Instruction, dis.Instruction]


def _own_pairs(function: FunctionType) -> Iterator[_Pair]:
    """Yield each instruction of a function with the one that follows it."""
    for code in nested_code(function.__code__):
        yield from pairwise(step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")


def _pairs(functions: Iterable[FunctionType]) -> Iterator[_Pair]:
    """Yield the same for some functions and all of their helpers."""
    for function in functions:
        for helper in filter(is_helper, reachable(function)):
            yield from _own_pairs(helper)


def _loads(step: dis.Instruction, attribute: str) -> bool:
    return step.opname in _ATTRIBUTE_LOADS and step.argval == attribute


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
    return any(step.opname == "STORE_ATTR" for step, _ in _pairs(rule.functions.values()))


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
    for step, following in _pairs(rule.functions.values()):
        if _loads(step, "previous"):
            if following.opname not in _ATTRIBUTE_LOADS:
                return changing  # the node is kept or passed on, so any field may be read from it
            read.add(following.argval)
    return [name for name in changing if name in read]


def _own_nodes(function: FunctionType) -> set[str]:
    """Return the names of a hook's arguments that are never bound to another node."""
    code = function.__code__
    names = set(code.co_varnames[1 : code.co_argcount])
    for step, _ in _own_pairs(function):
        if "STORE_FAST" in step.opname:
            names.difference_update(step.argval if isinstance(step.argval, tuple) else [step.argval])
    return names - set(code.co_cellvars)


def may_read_position_of_others(rule: Rule) -> bool:
    """Tell whether a user's code may read `position` on any node but the one that a hook is given."""
    users = {name: function for name, function in rule.functions.items() if not is_ours(function)}
    called = {name for function in users.values() for name in attribute_names(function)}
    hooks = {*rule.hooks.values(), *rule.observables} - called
    for name, function in users.items():
        for helper in filter(is_helper, reachable(function)):
            own = _own_nodes(helper) if helper is function and name in hooks else set()
            for before, step in _own_pairs(helper):
                on_own_node = before.opname.startswith("LOAD_FAST") and before.argval in own
                if _loads(step, "position") and (step.is_jump_target or not on_own_node):
                    return True
    return False
