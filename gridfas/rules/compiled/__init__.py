"""From a rule's functions to machine code: the Numba types of `node` and `self`, and the compiler."""
