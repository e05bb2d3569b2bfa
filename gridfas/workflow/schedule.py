"""The `[schedule]` table: how the work is cut up."""

from typing import Literal

from gridfas.common.settings import Count, Settings
from gridfas.workflow.lattice import Sizes


class Schedule(Settings):
    """How the work is cut up. Nothing here changes a saved state."""

    scheme: Literal["fas", "barrier", "conservative", "serial"] = "fas"
    tile: Sizes | None = None
    window: Count | None = None
