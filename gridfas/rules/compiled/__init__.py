"""Make machine code of a rule's functions: the Numba types of `node` and `self`, and the compiler.

Code here runs at three times. A *typer* runs while Numba infers types, and its arguments are Numba types. An `emit`
function runs while Numba writes LLVM instructions: it gets Numba's `context` and an LLVM `builder`, and its values
stand for numbers that exist only later. What it has emitted runs inside a kernel. An *intrinsic* is a typer that
returns a signature and an `emit` function. These objects of Numba's and LLVM's are all annotated as `Any`.
"""
