"""Readers of the `[initial]` table, which says where each field's first values come from."""
