"""What the user asked for, validated. There is one file for each table of a workflow."""
