"""Which of some vectors are combinations of the others."""

import numpy as np

from tgss_fem.parallel import Array, Comm, reduced

# A vector joins the basis if this share of it is new. Coefficients then stay moderate.
_NEW = 1e-2


def combinations(comm: Comm, rows: Array, tolerance: float) -> tuple[Array, Array]:
    """The indices of some rows, and the matrix that makes all rows of those, each to this relative
    error. Every rank holds its entries of each row.
    """
    gram = reduced(comm, rows @ rows.T)
    squares, rest, basis = np.diag(gram), gram.copy(), []
    for index in range(len(rows)):
        if rest[index, index] > _NEW**2 * squares[index]:
            basis.append(index)
            rest -= np.outer(rest[index], rest[index] / rest[index, index])
    if len(basis) == len(rows) or not np.isfinite(gram).all():
        return np.arange(len(rows)), np.eye(len(rows))
    mixing, sizes = np.zeros_like(gram), np.sqrt(squares[basis])[:, None]
    unit = gram[np.ix_(basis, basis)] / (sizes * sizes.T)
    mixing[:, basis] = (np.linalg.solve(unit, gram[basis] / sizes) / sizes).T
    # The Gram matrix shows a remainder only down to the root of the rounding error.
    left = rows - mixing[:, basis] @ rows[basis]
    own = reduced(comm, np.sum(left**2, axis=1)) > tolerance**2 * squares
    own[basis] = True
    mixing[own] = np.eye(len(rows))[own]
    return np.flatnonzero(own), mixing[:, own]
