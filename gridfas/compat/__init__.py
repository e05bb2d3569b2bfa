"""What exists only so that the stores and sweeps of earlier releases keep working, and their faults are told."""
