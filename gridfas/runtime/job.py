"""Everything that a worker needs to know of a run. It is sent once to each."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gridfas.geometry.boxes import Grid
from gridfas.geometry.lattice_tiling import LatticeTiling
from gridfas.geometry.tiling import Region
from gridfas.initial.recipes import Recipe
from gridfas.kernels.events import EventKernel, SerialEventKernel
from gridfas.kernels.patch import Patch
from gridfas.kernels.stencils import SerialStencilKernel, StencilKernel
from gridfas.models.rule import Rule
from gridfas.store.layout import Layout
from gridfas.timeline import Timeline


class Kernel(Protocol):
    def start(self, region: Region, state: dict[str, np.ndarray]) -> Patch: ...

    def advance(self, region: Region, patch: Patch, budget: int) -> tuple[Patch, int]: ...

    def observe(
        self,
        region: Region,
        part: Any,
        state: dict[str, np.ndarray],
        frames: dict[str, np.ndarray],
        times: np.ndarray,
    ) -> np.ndarray: ...

    def compile(self) -> None: ...


@dataclass(frozen=True)
class Job:
    """A field without a recipe starts from values that are staged in the store."""

    rule: Rule
    space: Grid
    tiling: LatticeTiling
    timeline: Timeline
    seed: int
    serial: bool
    window: int
    recipes: dict[str, Recipe]
    location: str
    layout: Layout

    def kernel(self) -> Kernel:
        has_seams = any(
            count == 1 and not walls for count, walls in zip(self.tiling.counts, self.space.walls, strict=True)
        )
        kinds = (StencilKernel, SerialStencilKernel) if self.rule.is_stencil else (EventKernel, SerialEventKernel)
        return kinds[self.serial](self.rule, self.space, self.seed, self.timeline, has_seams)
