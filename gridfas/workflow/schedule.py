"""The `[schedule]` table: how the work is cut up."""

from typing import Literal

from gridfas.common.settings import Count, Settings
from gridfas.workflow.lattice import Sizes


class Schedule(Settings):
    """The `[schedule]` table: how a run is cut into tasks. Nothing here changes a saved state.

    Attributes:
        scheme: `"fas"` is Freeze-and-Shift. `"barrier"` and `"conservative"` are its rivals, for comparison, and
            `"serial"` is the reference, with one global event queue.
        tile: The nodes along each side of a tile, as one number or one for each axis. On a graph, it is the nodes in
            a tile. The nearest workable size is used. By default, it is chosen to suit the workers and the delay.
        window: The most events in one task. By default, a tile runs until it is frozen.

    Raises:
        InputError: A key is unknown, or a value is not allowed.

    Examples:
        >>> gridfas.Schedule(tile=(256, 512), window=10**6).scheme
        'fas'
    """

    scheme: Literal["fas", "barrier", "conservative", "serial"] = "fas"
    tile: Sizes | None = None
    window: Count | None = None
