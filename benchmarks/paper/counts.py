"""Count data: multinomial SMLSOM, SMLSOM + EM, and plain EM over K = 2…20."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import gammaln, logsumexp

from benchmarks.common import load, table, timed
from benchmarks.paper._shared import fit, parser, positive
from benchmarks.pictures import daily_counts, save
from smlsom_torch import plot


@dataclass(frozen=True)
class EMFit:
    """A multinomial mixture's (N,) labels and its three criteria, in nats: less is better."""

    labels: np.ndarray
    size: int
    bic: float
    icl: float
    mdl: float


def multinomial_em(x: np.ndarray, k: int, seed: int, tolerance: float = 1e-6) -> EMFit:
    """Run EM from random posteriors until the log-likelihood's relative gain is small."""
    n, d = x.shape
    base = gammaln(x.sum(1) + 1).sum() - gammaln(x + 1).sum()
    posterior = np.random.default_rng(seed).dirichlet(np.ones(k), n)
    likelihood = -np.inf
    for _ in range(1000):
        pooled = posterior.T @ x + 1e-10
        scores = x @ np.log(pooled / pooled.sum(1, keepdims=True)).T
        joint = scores + np.log(posterior.mean(0) + 1e-300)
        density = logsumexp(joint, 1, keepdims=True)
        posterior = np.exp(joint - density)
        before, likelihood = likelihood, base + density.sum()
        if likelihood - before <= tolerance * abs(likelihood):
            break
    labels = joint.argmax(1)
    bic = (k * d - 1) / 2 * np.log(n) - likelihood
    icl = bic - np.log(posterior.max(1)).sum()
    # The paper's MDL codes each row by its own component, and each label at log K.
    mdl = k * (d - 1) / 2 * np.log(n) + n * np.log(k) - base - scores[np.arange(n), labels].sum()
    return EMFit(labels, k, bic, icl, mdl)


def purity(y: np.ndarray, labels: np.ndarray) -> float:
    """Return the share of rows that are of their cluster's commonest class."""
    return sum(np.bincount(y[labels == label]).max() for label in np.unique(labels)) / len(y)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--runs", type=positive, default=10, help="starts of each method")
    args = options.parse_args()
    if args.data is None:
        print("(the counts are generated: pass --data for bikeshare)")
        x, y = daily_counts(731, np.random.default_rng(0))
    else:
        data = load("bikeshare", args.data)
        x, y = data["X"], data["y"]

    seeds, counts = range(args.runs), x.astype(float)
    run = partial(fit, x, device=args.device, family="multinomial", map_size=(5, 4), init="random")
    models, times = zip(*map(run, seeds), strict=True)
    best = min(models, key=lambda model: model.mdl_)
    refined, again = run(best.random_state, em_steps=10)
    ours = sum(times)
    fits, theirs = timed(
        lambda: [multinomial_em(counts, k, s) for k in range(2, 21) for s in seeds]
    )
    by_bic, by_icl = min(fits, key=lambda em: em.bic), min(fits, key=lambda em: em.icl)
    results = [
        ("SMLSOM", best.n_clusters_, best.mdl_, best.labels_, ours, 5, "1,695,888"),
        (
            "SMLSOM + EM",
            refined.n_clusters_,
            refined.mdl_,
            refined.labels_,
            ours + again,
            5,
            "1,671,663",
        ),
        ("EM, by BIC", by_bic.size, by_bic.mdl, by_bic.labels, theirs, "–", "–"),
        ("EM, by ICL", by_icl.size, by_icl.mdl, by_icl.labels, theirs, 5, "1,678,087"),
    ]
    table(
        [
            f"Best of {args.runs}",
            "K",
            "MDL",
            "Purity",
            "Seconds",
            "Paper's K",
            "Paper's MDL (Chiba)",
        ],
        (
            [name, k, f"{mdl:,.0f}", purity(y, labels), *rest]
            for name, k, mdl, labels, *rest in results
        ),
    )
    print(f"\nSMLSOM is {theirs / ours:.1f} times as fast as EM. The paper has about 8.")
    axes = plot.count_profiles(refined, normalise=True)
    if args.data is not None:
        axes[0].figure.supxlabel("hour: casual riders, then registered riders", fontsize=10)
        for ax in axes:
            ax.set_xticks(range(0, 48, 6), [str(hour % 24) for hour in range(0, 48, 6)])
            ax.set_ylim(0, 0.2)  # Or a day with a single busy hour flattens all the rest.
            ax.axvline(23.5, color="grey", lw=0.6, ls=":")
    save(axes[0], args.out / "paper_counts.png")


if __name__ == "__main__":
    main()
