"""The distributions that nodes can be. Private, but for ``smlsom_torch.Family``."""

from smlsom_torch.families.base import Family
from smlsom_torch.families.bernoulli import Bernoulli
from smlsom_torch.families.gaussian import (
    DiagonalGaussian,
    Gaussian,
    IdentityGaussian,
    SphericalGaussian,
)
from smlsom_torch.families.gaussian_full import FullGaussian
from smlsom_torch.families.gaussian_tied import TiedGaussian
from smlsom_torch.families.multinomial import Multinomial
from smlsom_torch.families.negative_binomial import NegativeBinomial
from smlsom_torch.families.poisson import Poisson
from smlsom_torch.families.zero_inflated_poisson import ZeroInflatedPoisson

__all__ = ["Family"]

# Saved models name their family by these keys, so a key never changes.
COVARIANCES: dict[str, type[Gaussian]] = {
    "full": FullGaussian,
    "tied": TiedGaussian,
    "diag": DiagonalGaussian,
    "spherical": SphericalGaussian,
    "identity": IdentityGaussian,
}
DISCRETE: dict[str, type[Family]] = {
    "multinomial": Multinomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "zero_inflated_poisson": ZeroInflatedPoisson,
    "bernoulli": Bernoulli,
}
BUILT_IN: dict[str, type[Family]] = {**COVARIANCES, **DISCRETE}


def name_of(family: Family) -> str:
    """Return the key of a built-in family, or the class name of a user's own."""
    names = {kind: name for name, kind in BUILT_IN.items()}
    return names.get(type(family), f"custom:{type(family).__name__}")
