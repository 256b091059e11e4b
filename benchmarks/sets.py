"""The labelled sets on which the default method is scored."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score
from torch.nn.functional import normalize

from benchmarks.common import load

FIVE = ["banking77", "stackoverflow", "fashion_dino", "imagenet50_moco", "mnist_hog"]
#: The sets whose classes are many and small, each a person, a record or the like.
IDENTITIES = {
    *("chicago_sites", "dblp_acm", "flickr30k_captions", "leaves100", "lfw_dlib"),
    *("lfw_facenet", "omniglot_unseen", "orl_pixels", "sun397_clip"),
}
#: The sets of the paper's experiments, which are scored there.
PAPERS = {"bikeshare", "faithful", "mixsim"}

Labelled = tuple[np.ndarray, np.ndarray]


def labelled(name: str, folder: Path | None) -> Labelled:
    arrays = load(name, folder)
    return arrays["X"], arrays["y"]


def labelled_names(folder: Path) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.npz") if path.stem not in PAPERS)


def kind_of(name: str) -> str:
    if name.startswith("shape"):
        return "shapes"
    return "identities" if name in IDENTITIES or name.startswith("id_") else "topics"


def n_classes(y: np.ndarray) -> int:
    return len(np.unique(y[y >= 0]))


def ari(y: np.ndarray, labels: np.ndarray) -> float:
    """Return the adjusted Rand index on the rows whose class is not −1."""
    return adjusted_rand_score(y[y >= 0], labels[y >= 0])


def identities(n_rows: int, n_people: int, seed: int = 0) -> tuple[torch.Tensor, torch.Tensor]:
    """Draw unit rows of 256 columns like face embeddings: many tight clusters of unequal size."""
    rng = np.random.default_rng(seed)
    popularity = rng.lognormal(0, 0.8, n_people)
    y = torch.from_numpy(rng.choice(n_people, n_rows, p=popularity / popularity.sum()))
    looseness = torch.from_numpy(rng.uniform(0.5, 1, (n_people, 1))).float()
    generator, fading = torch.Generator().manual_seed(seed), torch.arange(8.0, 264.0)

    def draw(count: int, power: float) -> torch.Tensor:
        return normalize(torch.randn(count, 256, generator=generator) * fading**power)

    people, x = draw(n_people, -0.5), torch.empty(n_rows, 256)
    for start in range(0, n_rows, 2**14):
        person = y[start : start + 2**14]
        shot = people[person] + looseness[person] * draw(len(person), -0.25)
        x[start : start + 2**14] = normalize(shot)
    return x, y


def crowd(n_rows: int, seed: int = 0) -> tuple[torch.Tensor, torch.Tensor]:
    """Draw a photo library: half of the people appear once, some look alike, some photos blur."""
    rng = np.random.default_rng(seed)
    y = np.arange(n_rows).repeat(np.minimum(rng.zipf(2, n_rows), 300))[:n_rows]
    people = torch.from_numpy(rng.permutation(y))
    blur = torch.from_numpy(rng.lognormal(np.log(0.75), 0.3, (n_rows, 1))).float()
    generator, fading = torch.Generator().manual_seed(seed), torch.arange(8.0, 264.0)

    def draw(count: int, power: float) -> torch.Tensor:
        return normalize(torch.randn(count, 256, generator=generator) * fading**power)

    looks = draw(32, -0.5)[torch.arange(y[-1] + 1) % 32]
    faces = normalize(draw(len(looks), -0.5) + 0.6 * looks)
    return normalize(faces[people] + blur * draw(n_rows, -0.25)), people
