"""What the rejection-free method keeps for each node, and where one task of it ends."""

from typing import NamedTuple

from gridfas.kernels.laid_out import FlatFields
from gridfas.kernels.tile_data import Array

# A node's *word* holds these flags in its lowest FLAG_BITS, and the code of its bound above them. The lowest bit of all
# is CHANGED, which the rule's own assignments set. Of the flags, only AWAKE outlives a task.
AWAKE = 2  # its rate may be above its bound
LISTED = 4  # it has an appointment at its next base point; or at its LST, if it is on the rim
BLOCKED = 8  # a conflict has settled, so it settles at its next appointment
SETTLED = 16  # it is frozen for the rest of this task
TOUCHED = 32  # it has changed in this task
RIM = 64  # some of its neighbours are in another tile
NEAR_EDGE = 128  # it is near a seam or a wall
FLAG_BITS = 8
ALL_FLAGS = 2**FLAG_BITS - 1


class NodeClocks(NamedTuple):
    """The method's arrays, each with an entry for every cell of a tile."""

    lst: Array  # once a node has settled, its LST; until then, the time of its LISTED appointment
    due: Array  # when it next fires, if its rate is still its bound by then
    words: Array  # on a graph, also of the nodes just beyond the tile
    max_rates: Array  # only on a graph, where max_rate may cost a hub its degree; 0 until it is known


class TaskWindow(NamedTuple):
    """Where a task ends, and the frames on its way."""

    events: int  # the task ends after so many events,
    appointments: int  # or after so many appointments,
    stop: float  # or at this time
    marks: Array  # the time of each frame
    frames: FlatFields  # a stack for each changing field
    room: int  # how many frames the stacks hold
    received: int  # how many of them came with the tile
