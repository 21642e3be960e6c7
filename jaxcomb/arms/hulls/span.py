"""The linear space that the arms span, and the pseudo-inverse of a second moment on it."""

import numpy as np
from jax import Array

from jaxcomb.numerics.matrices import matmul, solve


class Span:
    """The span, found from the second moment of a law that gives every arm a chance.

    Attributes:
        items: `rank` items whose entries determine a vector of the span.
        least_eigenvalue: The least of the second moment's that are not zero.
    """

    def __init__(self, second_moment: np.ndarray) -> None:
        from scipy.linalg import qr

        # Scaling by the marginals tells a rare item's small eigenvalue from rounding error.
        used = np.flatnonzero(np.diag(second_moment) > 0)
        scale = np.sqrt(np.diag(second_moment)[used])
        values, vectors = np.linalg.eigh(second_moment[np.ix_(used, used)] / np.outer(scale, scale))
        kept = values > 1e-11 * values[-1]
        root = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        basis, singular_values, _ = np.linalg.svd(root, full_matrices=False)
        self.rank = int(kept.sum())
        self.least_eigenvalue = float(singular_values[-1] ** 2)
        pivots = np.sort(qr(vectors[:, kept].T, mode="r", pivoting=True)[1][: self.rank])
        self.items = used[pivots].astype(np.int32)
        self._projector = np.zeros((self.rank, len(second_moment)))
        self._projector[:, used] = basis[pivots] @ basis.T

    def solve(self, moment: Array, vector: Array) -> Array:
        """Return ``Σ⁺ vector`` for a vector of the span, given Σ's rows and columns `items`.

        Solving on `items` alone gives one solution of ``Σ x = vector``. The pseudo-inverse's is the
        orthogonal projection of any solution onto the span.
        """
        return matmul(solve(moment, vector[self.items]), self._projector.astype(moment.dtype))
