"""Array annotations. Stored fields add their axes, as in `Annotated[F32, "window d"]`, and a snapshot checks them."""

import numpy as np
from numpy.typing import NDArray

F32 = NDArray[np.float32]
F64 = NDArray[np.float64]
I64 = NDArray[np.int64]
Bools = NDArray[np.bool_]
