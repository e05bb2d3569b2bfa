"""Hypothesis strategies that several test files share."""

import numpy as np
from hypothesis import strategies as st

LARGEST = {1: 400, 2: 70, 3: 26}


@st.composite
def schedules(draw, ndim):
    shape = draw(st.tuples(*[st.integers(2, LARGEST[ndim])] * ndim))
    nodes = int(np.prod(shape))
    return {
        "shape": shape,
        "tile": draw(st.tuples(*[st.integers(max(3, size // 4), max(3, size + 3)) for size in shape])),
        "window": draw(st.none() | st.integers(max(nodes // 3, 1), 4 * nodes)),
        "seed": draw(st.integers(0, 2**64 - 1)),
        "until": draw(st.sampled_from([0.01, 2.0, 7.3] if ndim == 1 else [0.01, 1.2, 3.3])),
        "every": draw(st.sampled_from([None, 0.1, 1.0, 3.0])),
    }
