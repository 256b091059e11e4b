"""Train an encoder of short texts with and without the cluster term, and compare the two.

The texts are generated: bags of twenty words, most of which say nothing of the text's topic. Both
encoders learn by contrasting two views of each text, from the same start and on the same batches.
One also adds ``callback.loss``. The topics, and their number, serve only to score the result.

    python examples/cluster_loss.py [--seeds 5]
"""

from __future__ import annotations

import argparse
from collections.abc import Callable

import torch
import torch.nn.functional as F
from sklearn.metrics import adjusted_rand_score
from torch import Tensor, nn

from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback

EPOCHS, WARM_UP_EPOCHS, EPOCHS_A_CLUSTERING = 48, 6, 3
BATCH_SIZE, TEMPERATURE, CLUSTER_WEIGHT = 128, 0.2, 2


def make_texts(seed: int) -> tuple[Tensor, Tensor]:
    """Return which of 500 words each of 2000 texts holds, and the texts' topics."""
    torch.manual_seed(seed)
    topics = torch.arange(2000) % 10
    topical = torch.distributions.Dirichlet(torch.full((500,), 0.05)).sample((10,))
    common = F.normalize(1 / torch.arange(10.0, 510.0), p=1, dim=0)  # Zipf's law.
    words = torch.multinomial(0.3 * topical[topics] + 0.7 * common, 20, replacement=True)
    return torch.zeros(2000, 500).scatter_(1, words, 1.0), topics


def drop_columns(x: Tensor) -> Tensor:
    """Make a view of each row, by leaving out three in ten of its words."""
    return x * (torch.rand_like(x) > 0.3)


def contrast(first: Tensor, second: Tensor) -> Tensor:
    """The InfoNCE loss: each view must pick out its partner from the batch."""
    logits, partners = first @ second.T / TEMPERATURE, torch.arange(len(first), device=first.device)
    return (F.cross_entropy(logits, partners) + F.cross_entropy(logits.T, partners)) / 2


def supervise(views: Tensor, classes: Tensor) -> Tensor:
    """The supervised contrastive loss: each view must pick out the others of its class."""
    is_other = ~torch.eye(len(views), dtype=torch.bool, device=views.device)
    is_alike = (classes[:, None] == classes).to(views.device) & is_other
    logits = (views @ views.T / TEMPERATURE).masked_fill(~is_other, -1e4)
    return F.cross_entropy(logits, is_alike / is_alike.sum(1, keepdim=True))


def train(
    x: Tensor,
    augment: Callable[[Tensor], Tensor],
    seed: int,
    with_clusters: bool,
    epochs: int = EPOCHS,
    known: Tensor | None = None,
) -> Tensor:
    """Train an encoder on the rows of ``x``, and return their embeddings.

    Any ``known`` classes, with −1 for the other rows, steer the clusters. The control, which has
    no clusters, learns them by a supervised term.
    """
    torch.manual_seed(seed)
    encoder = nn.Sequential(nn.Linear(x.shape[1], 128), nn.GELU(), nn.Linear(128, 32)).to(x.device)
    optimizer = torch.optim.Adam(encoder.parameters(), 3e-3, fused=True)
    callback = ClusterCallback(SMLSOMTorch(random_state=seed), known=known)

    @torch.no_grad()
    def embed_all() -> Tensor:
        return F.normalize(encoder(x))

    for epoch in range(epochs):
        if with_clusters and epoch >= WARM_UP_EPOCHS and epoch % EPOCHS_A_CLUSTERING == 0:
            callback.collect(embed_all(), torch.arange(len(x)))
            callback.end_epoch()
        for batch in torch.randperm(len(x)).split(BATCH_SIZE):
            indices = batch.repeat(2)
            views = F.normalize(encoder(augment(x[indices])))
            # The control never clusters, so its term stays 0.
            loss = contrast(*views.chunk(2)) + CLUSTER_WEIGHT * callback.loss(views, indices)
            if known is not None and not with_clusters:
                labelled = (known >= 0).nonzero()[:, 0].repeat(2)
                loss += supervise(F.normalize(encoder(augment(x[labelled]))), known[labelled])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return embed_all()


def score(
    embeddings: Tensor, classes: Tensor, seed: int, known: Tensor | None = None
) -> tuple[float, int]:
    """Cluster embeddings afresh. Return the adjusted Rand index, and the number of clusters."""
    fit = SMLSOMTorch(random_state=seed).fit(embeddings, known=known)
    return adjusted_rand_score(classes, fit.labels_.cpu()), fit.n_clusters_


def main(n_seeds: int) -> None:
    gains = []
    for seed in range(n_seeds):
        x, topics = make_texts(seed)
        (control, control_k), (ours, our_k) = (
            score(train(x, drop_columns, seed, with_clusters), topics, seed)
            for with_clusters in (False, True)
        )
        gains.append(ours - control)
        print(
            f"seed {seed}: ARI {control:.3f} in {control_k} clusters without the term, "
            f"{ours:.3f} in {our_k} with it",
            flush=True,
        )
    wins = sum(gain > 0 for gain in gains)
    print(f"Higher in {wins} of {n_seeds} seeds, by {sum(gains) / n_seeds:.3f} on average.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    if (n_seeds := parser.parse_args().seeds) < 1:
        parser.error("--seeds must be at least 1.")
    main(n_seeds)
