"""The covariance that the default method gives Gaussian nodes."""

import math

from smlsom_torch.families import COVARIANCES, Family


def default_gaussian(n_rows: int, n_columns: int) -> Family:
    """Give each node its own covariance if √n rows outnumber its parameters, else share one."""
    affordable = n_columns * (n_columns + 3) / 2 <= math.sqrt(n_rows)
    return COVARIANCES["full" if affordable else "tied"]()
