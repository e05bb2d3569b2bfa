"""A graph in its canonical form, and the parts of it that tasks hold."""
