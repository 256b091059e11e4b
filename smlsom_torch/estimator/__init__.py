"""The estimators: arguments in, fitted attributes out; files.

Pickles of release 0.1.0 look for both classes under this package's name.
"""

from smlsom_torch.estimator.mlsom import MLSOM
from smlsom_torch.estimator.smlsom import SMLSOMTorch

__all__ = ["MLSOM", "SMLSOMTorch"]
