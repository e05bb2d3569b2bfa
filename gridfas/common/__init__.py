"""What every layer shares: validated settings, users' files, threads and control of the garbage collector."""
