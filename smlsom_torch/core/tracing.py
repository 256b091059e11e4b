"""What a traced graph takes as constant. Importing this loads torch's compiler, which is slow."""

import torch

from smlsom_torch.core import tf32


@torch.compiler.assume_constant_result
def is_reduced() -> bool:
    """Read the precision switches, which the compiler cannot trace."""
    return tf32.is_reduced()
