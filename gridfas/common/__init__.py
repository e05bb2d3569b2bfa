"""What every layer shares: validated settings, text files and the garbage collector's settings."""
