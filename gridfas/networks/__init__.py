"""From the `[graph]` table to a canonical graph and its partitions. Workers need none of this."""
