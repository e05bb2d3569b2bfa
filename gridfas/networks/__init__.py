"""From the `[graph]` table to a canonical graph and its partitions. Only the driver needs these."""
