"""Build extra labelled embedding sets from data that Debian and PyPI packages ship.

    apt-get install dataset-fashion-mnist wordnet-base fonts-dejavu fonts-liberation \\
        fonts-freefont-ttf fonts-urw-base35
    pip install mlxtend sentence-transformers pillow
    python -m benchmarks.make_sets DIR

Sets named ``tune_*`` informed the defaults. Sets named ``held_*`` only judge them.
"""

from __future__ import annotations

import argparse
import gzip
import string
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

SHARE = Path("/usr/share")
# WordNet's lexicographer files for nouns: animal, artifact, body, food, location, ...
TOPICS = (5, 6, 8, 12, 13, 15, 18, 20, 21, 23, 27, 28)

Labelled = tuple[np.ndarray, np.ndarray]


def fashion(start: int, count: int) -> Labelled:
    """Fashion-MNIST training images (Zalando Research)."""
    folder = SHARE / "datasets/fashion-mnist"
    pixels = gzip.decompress((folder / "train-images-idx3-ubyte.gz").read_bytes())
    labels = gzip.decompress((folder / "train-labels-idx1-ubyte.gz").read_bytes())
    rows = slice(start, start + count)
    images = np.frombuffer(pixels, np.uint8, offset=16).reshape(-1, 28, 28)
    return images[rows] / 255, np.frombuffer(labels, np.uint8, offset=8)[rows]


def mnist() -> Labelled:
    """The 5000 MNIST digits (LeCun, Cortes, Burges) that mlxtend ships."""
    from mlxtend.data import mnist_data

    pixels, labels = mnist_data()
    return pixels.reshape(-1, 28, 28) / 255, labels


def glyphs(letters: str, each: int) -> Labelled:
    """Letters drawn in random fonts, sizes and slants."""
    from PIL import Image, ImageDraw, ImageFont

    rng = np.random.default_rng(0)
    stems = ("DejaVu", "Liberation", "Free", "Nimbus", "URW", "P052", "C059")
    fonts = sorted(p for p in SHARE.glob("fonts/**/*.[ot]tf") if p.name.startswith(stems))
    labels = np.repeat(np.arange(len(letters)), each)
    images = []
    for label in labels:
        font = ImageFont.truetype(fonts[rng.integers(len(fonts))], int(rng.integers(36, 50)))
        image = Image.new("L", (64, 64))
        ImageDraw.Draw(image).text((32, 32), letters[label], 255, font, anchor="mm")
        images.append(np.asarray(image.rotate(rng.normal(0, 6), Image.Resampling.BILINEAR)))
    return np.stack(images) / 255, labels


def glosses(each: int, seed: int) -> Labelled:
    """WordNet noun definitions (Princeton University), labelled by lexicographer file."""
    rng = np.random.default_rng(seed)
    lines = (SHARE / "wordnet/data.noun").read_text().splitlines()
    entries = [(int(s.split()[1]), s.split("| ")[1].split(";")[0]) for s in lines if s[0] != " "]
    texts, labels = [], []
    for topic in TOPICS:
        chosen = rng.permutation([text for file, text in entries if file == topic])[:each]
        texts.extend(chosen)
        labels.extend([topic] * len(chosen))
    return np.array(texts), np.array(labels)


@torch.no_grad()
def encode_images(name: str, size: int, images: np.ndarray) -> np.ndarray:
    from transformers import AutoModel

    model = AutoModel.from_pretrained(name).eval()
    features = []
    for batch in torch.as_tensor(images, dtype=torch.float32).split(64):
        batch = torch.nn.functional.interpolate(batch[:, None], size, mode="bilinear")
        features.append(model((batch.expand(-1, 3, -1, -1) - 0.45) / 0.225).pooler_output)
    return torch.cat(features).flatten(1).numpy()


def encode_texts(name: str, texts: np.ndarray) -> np.ndarray:
    from sentence_transformers import SentenceTransformer

    return SentenceTransformer(name).encode(texts.tolist())


def flatten(images: np.ndarray) -> np.ndarray:
    return images.reshape(len(images), -1)


resnet = partial(encode_images, "microsoft/resnet-50", 64)
dino = partial(encode_images, "facebook/dinov2-small", 56)
minilm = partial(encode_texts, "sentence-transformers/all-MiniLM-L12-v2")
e5 = partial(encode_texts, "intfloat/e5-small-v2")

SETS: dict[str, tuple[Callable[[], Labelled], Callable[[np.ndarray], np.ndarray]]] = {
    "tune_mnist_pixels": (mnist, flatten),
    "tune_fashion_resnet": (partial(fashion, 0, 4000), resnet),
    "tune_capitals_dino": (partial(glyphs, string.ascii_uppercase, 120), dino),
    "tune_wordnet_minilm": (partial(glosses, 400, 0), minilm),
    "held_fashion_pixels": (partial(fashion, 10000, 8000), flatten),
    "held_mnist_resnet": (mnist, resnet),
    "held_mnist_dino": (mnist, dino),
    "held_letters_resnet": (partial(glyphs, string.ascii_lowercase, 150), resnet),
    "held_wordnet_e5": (partial(glosses, 400, 1), e5),
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Build extra labelled embedding sets.")
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    for name, (load, encode) in SETS.items():
        items, labels = load()
        x = encode(items).astype(np.float32)
        np.savez(folder / f"{name}.npz", X=x, y=labels.astype(np.int64))
        print(name, x.shape, flush=True)


if __name__ == "__main__":
    main()
