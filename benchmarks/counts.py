"""The count families: real days of bike rentals, planted mixtures, and speed."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics.cluster import contingency_matrix

from benchmarks.common import load, parser, table, timed
from smlsom_torch import SMLSOMTorch

FAMILIES = ["multinomial", "poisson", "negative_binomial", "zero_inflated_poisson", "bernoulli"]


def planted(family: str, n: int, d: int, k: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw a mixture whose rates are gamma-distributed about 5."""
    rng = np.random.default_rng(seed)
    y = rng.integers(k, size=n)
    rates = rng.gamma(2, 2.5, (k, d))[y]
    if family == "multinomial":
        return rng.multinomial(rng.integers(30, 100, n), rates / rates.sum(1, keepdims=True)), y
    if family == "negative_binomial":
        return rng.negative_binomial(3, 3 / (3 + rates)), y
    if family == "bernoulli":
        return rng.binomial(1, rng.beta(1, 1, (k, d))[y]), y
    kept = rng.random((n, d)) < (0.7 if family == "zero_inflated_poisson" else 1)
    return rng.poisson(rates) * kept, y


def bikeshare(folder: Path | None, device: str) -> None:
    if folder is None:
        print("(a generated stand-in for bikeshare: pass --data for the real set)")
        x, y = planted("negative_binomial", 731, 48, 2, 0)
    else:
        x, y = map(load("bikeshare", folder).get, "Xy")
    lines = []
    for family in FAMILIES[:3]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fits = [
                SMLSOMTorch(family=family, device=device, random_state=s).fit(x) for s in range(10)
            ]
        purity = [contingency_matrix(y, m.labels_).max(0).sum() / len(y) for m in fits]
        sizes = [model.n_clusters_ for model in fits]
        mdl = round(np.mean([m.mdl_ for m in fits]))
        span = f"{min(sizes)}–{max(sizes)}"
        lines.append([family, span, np.mean(purity), min(purity), mdl, len(caught)])
    table(["bikeshare", "K of 10 seeds", "Mean purity", "Least purity", "MDL", "Warnings"], lines)


def against_pomegranate(device: str) -> None:
    try:
        from pomegranate.distributions import Poisson
        from pomegranate.gmm import GeneralMixtureModel
    except ImportError:
        print("pomegranate is not installed: skipped")
        return
    x, y = planted("poisson", 100_000, 100, 10, 0)
    rows = torch.as_tensor(x, dtype=torch.float32, device=device)

    def ours(seed: int) -> torch.Tensor:
        return SMLSOMTorch(family="poisson", random_state=seed).fit_predict(rows)

    def theirs(seed: int) -> torch.Tensor:
        mixture = GeneralMixtureModel([Poisson() for _ in range(10)], random_state=seed)
        return mixture.to(device).fit(rows).predict(rows)

    lines = []
    for name, method in [("SMLSOMTorch", ours), ("pomegranate told K = 10", theirs)]:
        runs = [timed(method, seed) for seed in range(3)][1:]  # The first warms up.
        lines.append([name, *np.mean([(ari(y, labels.cpu()), t) for labels, t in runs], 0)])
    table(["100,000 × 100 Poisson counts", "ARI", "Seconds"], lines)


def main() -> None:
    args = parser(__doc__).parse_args()
    bikeshare(args.data, args.device)
    against_pomegranate(args.device)

    def hits(family: str) -> list[object]:
        models = (SMLSOMTorch(family=family, device=args.device, random_state=s) for s in range(20))
        fits = (model.fit(planted(family, 6000, 30, 5, s)[0]) for s, model in enumerate(models))
        return [family, sum(model.n_clusters_ == 5 for model in fits)]

    table(["5 planted clusters, 6000 × 30", "Seeds of 20 with K = 5"], map(hits, FAMILIES))


if __name__ == "__main__":
    main()
