"""The data of a set of nodes, as it passes between kernels and the store."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Array = np.ndarray


@dataclass
class TileData:
    """Clocks, the current state, and the saved states that are still filling.

    `frames[field][i]` is saved state number `first_frame + i`. A node's entry holds once its clock has
    reached that state's time, and is final once every clock has.
    """

    clock: np.ndarray
    state: dict[str, np.ndarray]
    frames: dict[str, np.ndarray]
    first_frame: int

    @property
    def frame_count(self) -> int:
        return max((len(stack) for stack in self.frames.values()), default=0)

    def cut(self, where: Any, marks: np.ndarray) -> "TileData":
        """The nodes at `where`, without the frames that none of them has reached."""
        clock = self.clock[where]
        count = max(int(np.searchsorted(marks, clock.max(), "right")) - self.first_frame, 0)
        state = {name: values[where] for name, values in self.state.items()}
        frames = {name: stack[(slice(count), *where)] for name, stack in self.frames.items()}
        return TileData(clock, state, frames, self.first_frame)

    def within(self, frames: range) -> "TileData | None":
        """A view with only these frames, or None if it lacks some."""
        low, high = frames.start - self.first_frame, frames.stop - self.first_frame
        if low < 0 or high > self.frame_count:
            return None
        stacks = {name: stack[low:high] for name, stack in self.frames.items()}
        return TileData(self.clock, self.state, stacks, frames.start)

    def paste(self, where: Any, other: "TileData", part: Any) -> None:
        """Copy the nodes at `part` of `other` to `where`. In frames that it lacks, they keep their state."""
        self.clock[where] = other.clock[part]
        for name, values in self.state.items():
            values[where] = other.state[name][part]
        skip = self.first_frame - other.first_frame
        count = max(min(self.frame_count, other.frame_count - skip), 0)
        for name, stack in self.frames.items():
            stack[(slice(count), *where)] = other.frames[name][(slice(skip, skip + count), *part)]
            stack[(slice(count, None), *where)] = other.state[name][part]

    def blank(self, shape: tuple[int, ...], frames: range) -> "TileData":
        """Empty data of the same types."""
        return TileData(
            np.empty(shape, self.clock.dtype),
            {name: np.empty(shape, values.dtype) for name, values in self.state.items()},
            {name: np.empty((len(frames), *shape), stack.dtype) for name, stack in self.frames.items()},
            frames.start,
        )


def laid_frames(
    frames: dict[str, np.ndarray], room: int, cells: int, nodes: Callable[[np.ndarray], np.ndarray]
) -> dict[str, np.ndarray]:
    """Each stack as `room` rows of `cells`, for a kernel to fill. `nodes` finds the nodes in a row."""
    laid = {name: np.zeros((room, cells), stack.dtype) for name, stack in frames.items()}
    for name, stack in frames.items():
        nodes(laid[name])[: len(stack)] = stack
    return laid
