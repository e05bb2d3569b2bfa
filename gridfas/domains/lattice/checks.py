"""Refuse a model that cannot run on its lattice."""

from gridfas.errors import InputError
from gridfas.geometry.lattice.boxes import Grid, Wall
from gridfas.inputs.initial.recipes import check_value
from gridfas.models import Kawasaki
from gridfas.rules import usage
from gridfas.rules.base import Model
from gridfas.rules.rule import Rule
from gridfas.workflow.model import is_built_in, name_of


def refuse_unfit_for_crystals(model: Model, rule: Rule) -> None:
    """Refuse a model that needs a square or cubic lattice. A user's rule that calls at() is refused later, by line."""
    if rule.is_stencil:
        reason = "a stencil's differences assume neighbours along the axes"
    elif rule.moore:
        reason = 'it has neighbourhood = "moore", where a crystal has shells'
    elif is_built_in(model) and "at" in usage.names_used(rule):
        reason = "it needs the directions of a square lattice"
    else:
        return
    raise InputError(
        f"model: {name_of(model)} cannot run on a crystal, since {reason}. Use a plain lattice, with no "
        "kind, cell, shells or cutoff; or another model."
    )


def check_fixed_wall(wall: Wall, rule: Rule) -> None:
    """Refuse a fixed wall that gives a field a value that it cannot hold. A field that the wall leaves out gets 0."""
    values = dict(wall.values)
    for field in rule.changing:
        check_value(field, values.get(field.name, 0), "lattice.boundary (give { fixed = … })")


def refuse_doubled_neighbours(model: Model, rule: Rule, grid: Grid) -> None:
    """Refuse rejection-free Kawasaki dynamics on a lattice where two of a node's neighbours are the same node."""
    if grid.crystal or not (rule.rejection_free and isinstance(model, Kawasaki)):
        return
    for size, walls in zip(grid.shape, grid.walls, strict=True):
        if size == 2 and walls is None:
            raise InputError(
                'method: "rejection-free" cannot run kawasaki on a periodic axis of 2 nodes, where two neighbours are '
                "one node. Make the axis longer, or leave method out."
            )
