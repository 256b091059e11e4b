"""Train a small encoder on handwritten digits, with its own clusters as the only labels.

The encoder starts as an autoencoder. From then on each epoch's clusters are the next epoch's
targets for shifted, noisy copies of the images. The true digits serve only to score the result.

    python examples/pseudo_labels.py [--seed 0]
"""

from __future__ import annotations

import argparse

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from torch import Tensor, nn

from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks import ClusterCallback

WIDTH, BATCH_SIZE = 16, 128
WARM_UP_EPOCHS, EPOCHS = 40, 15
MOST_IDS = 256  # Ids last, so one head serves all epochs. It needs room for new ones.


def perturb(images: Tensor) -> Tensor:
    """Move (B, 64) images by up to half a pixel, and add noise."""
    grids = images.view(-1, 1, 8, 8)
    affine = torch.eye(2, 3).repeat(len(images), 1, 1)
    affine[:, :, 2].uniform_(-1 / 8, 1 / 8)
    points = F.affine_grid(affine, list(grids.shape), align_corners=False)
    moved = F.grid_sample(grids, points, align_corners=False).flatten(1)
    return moved + 0.1 * torch.randn_like(moved)


def main(seed: int) -> None:
    torch.manual_seed(seed)
    pixels, digits = load_digits(return_X_y=True)
    images = torch.tensor(pixels / 16, dtype=torch.float32)
    encoder = nn.Sequential(nn.Linear(64, 128), nn.GELU(), nn.Linear(128, WIDTH))
    decoder = nn.Sequential(nn.Linear(WIDTH, 128), nn.GELU(), nn.Linear(128, 64))
    head = nn.Linear(WIDTH, MOST_IDS)
    optimizer = torch.optim.Adam(nn.ModuleList([encoder, decoder, head]).parameters(), 3e-3)
    callback = ClusterCallback(SMLSOMTorch(random_state=seed))

    def train_epoch() -> None:
        for index in torch.randperm(len(images)).split(BATCH_SIZE):
            x = images[index]
            loss = F.mse_loss(decoder(encoder(x)), x)
            if callback.last is not None:
                targets = callback.pseudo_labels(index)
                logits = head(encoder(perturb(x)))
                loss = loss + 0.02 * F.cross_entropy(logits, targets, ignore_index=-1)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()

    def cluster() -> float:
        with torch.inference_mode():
            callback.collect(encoder(images), torch.arange(len(images)))
        result = callback.end_epoch()
        if result is None:
            raise SystemExit("Training diverged.")
        ari = float(adjusted_rand_score(digits[result.indices], result.labels))
        kept = "" if result.agreement is None else f", {result.agreement:.0%} kept their id"
        print(f"epoch {result.epoch:2}: {result.n_clusters} clusters, ARI {ari:.3f}{kept}")
        return ari

    for _ in range(WARM_UP_EPOCHS):
        train_epoch()
    scores = [cluster()]
    for _ in range(EPOCHS):
        train_epoch()
        scores.append(cluster())
    print(f"ARI before pseudo-labels: {scores[0]:.3f}, after: {scores[-1]:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    main(parser.parse_args().seed)
