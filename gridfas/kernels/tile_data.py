"""The data of a set of nodes, as it passes between kernels and the store."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridfas.geometry.tiling import Where

Array = np.ndarray
State = dict[str, np.ndarray]
"""An array for each field, by its name."""


@dataclass
class TileData:
    """The clocks of some nodes, their current state, and the frames that are still filling.

    Attributes:
        clock: Each node's clock.
        state: Each field's current values, and whatever else the kernel keeps for a node.
        frames: For each changing field, a stack in which entry i is frame number `first_frame + i`. A node's value
            there holds once its clock has reached the frame's time, and the frame is final once every clock has.
        first_frame: The number of the first frame in the stacks.
    """

    clock: np.ndarray
    state: State
    frames: State
    first_frame: int

    @property
    def frame_count(self) -> int:
        """The number of frames in the stacks."""
        return max((len(stack) for stack in self.frames.values()), default=0)

    def cut(self, where: Where, marks: np.ndarray) -> "TileData":
        """Return the nodes at `where`, without the frames that none of them has reached. `marks` are frames' times."""
        clock = self.clock[where]
        reached = int(np.searchsorted(marks, clock.max(), "right"))
        count = max(reached - self.first_frame, 0)
        state = {name: values[where] for name, values in self.state.items()}
        frames = {name: stack[:count, *where] for name, stack in self.frames.items()}
        return TileData(clock, state, frames, self.first_frame)

    def within(self, frames: range) -> "TileData | None":
        """Return a view that has only these frames, or None if some of them are lacking."""
        low = frames.start - self.first_frame
        high = frames.stop - self.first_frame
        if low < 0 or high > self.frame_count:
            return None
        stacks = {name: stack[low:high] for name, stack in self.frames.items()}
        return TileData(self.clock, self.state, stacks, frames.start)

    def paste(self, where: Where, other: "TileData", part: Where) -> None:
        """Copy the nodes at `part` of `other` into this data, at `where`.

        A frame that `other` lacks is filled with those nodes' current state.
        """
        self.clock[where] = other.clock[part]
        for name, values in self.state.items():
            values[where] = other.state[name][part]
        skip = self.first_frame - other.first_frame
        count = max(min(self.frame_count, other.frame_count - skip), 0)
        for name, stack in self.frames.items():
            stack[:count, *where] = other.frames[name][skip : skip + count, *part]
            stack[count:, *where] = other.state[name][part]

    def blank(self, shape: tuple[int, ...], frames: range) -> "TileData":
        """Make uninitialised data with the same fields and types, for nodes in this shape and for these frames."""
        stack_shape = (len(frames), *shape)
        return TileData(
            clock=np.empty(shape, self.clock.dtype),
            state={name: np.empty(shape, values.dtype) for name, values in self.state.items()},
            frames={name: np.empty(stack_shape, stack.dtype) for name, stack in self.frames.items()},
            first_frame=frames.start,
        )


def laid_frames(frames: State, room: int, cells: int, nodes: Callable[[Array], Array]) -> State:
    """Copy each field's frames into a stack of `room` flat arrays of `cells`, for a kernel to fill.

    `nodes` gives a view of the nodes in such a stack.
    """
    laid = {}
    for name, stack in frames.items():
        laid[name] = np.zeros((room, cells), stack.dtype)
        nodes(laid[name])[: len(stack)] = stack
    return laid
