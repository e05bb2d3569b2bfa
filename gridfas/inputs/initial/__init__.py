"""The `[initial]` table: where each field's first values come from."""
