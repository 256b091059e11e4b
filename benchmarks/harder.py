"""Build further labelled sets, for ``benchmarks.quality`` to score.

They are made from Debian's packages, and embedded by models from the Hugging Face hub:

    apt install dataset-fashion-mnist fonts-aenigma fonts-lato fonts-open-sans fonts-urw-base35 \\
        fortunes iso-codes r-cran-kernlab r-cran-mlbench wordnet-base
"""

from __future__ import annotations

import argparse
import gettext
import gzip
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rdata
import torch
from PIL import Image, ImageDraw, ImageFont
from sentence_transformers import SentenceTransformer
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import scale
from transformers import AutoModel

#: A set's name, rows and classes.
Built = tuple[str, Any, Any]
#: Things to embed, each with its class.
Items = list[tuple[Any, Any]]

FORTUNES = (
    "art computers drugs education food law linux love medicine pets politics science sports "
    "startrek"
)
LANGUAGES = "cs de es fi fr id it nl pl pt_BR sv tr"
#: Each table's R package and name there, and the columns that are features. The last is the class.
TABLES = {
    "vehicle": ("mlbench", "Vehicle", slice(0, -1)),
    "glass": ("mlbench", "Glass", slice(0, -1)),
    "ionosphere": ("mlbench", "Ionosphere", slice(2, -1)),
    "biopsy": ("mlbench", "BreastCancer", slice(1, -1)),
    "spam": ("kernlab", "spam", slice(0, -1)),
}


class Sense(NamedTuple):
    """One of WordNet's meanings, with its broad category and its field of knowledge, if any."""

    words: list[str]
    gloss: str
    category: str
    field: str | None


def drawn(items: list[Any], count: int, rng: np.random.Generator) -> list[Any]:
    return [items[i] for i in rng.permutation(len(items))[:count]]


def senses(usr: Path, part_of_speech: str) -> Iterator[Sense]:
    for line in (usr / f"share/wordnet/data.{part_of_speech}").read_text().splitlines():
        if not line.startswith(" "):
            head, gloss = line.split("|", 1)
            _, category, _, n_words, *rest = head.split()
            words = [word.replace("_", " ") for word in rest[: 2 * int(n_words, 16) : 2]]
            field = re.search(r";c (\d{8})", head)
            yield Sense(words, gloss.split(";")[0].strip(), category, field and field[1])


def texts(usr: Path, rng: np.random.Generator) -> Iterator[tuple[str, Items]]:
    sayings = []
    for subject in FORTUNES.split():
        parts = (usr / "share/games/fortunes" / subject).read_text(errors="ignore").split("\n%\n")
        sayings += drawn([(part, subject) for part in parts if len(part) > 40], 220, rng)
    yield "fortunes", sayings

    verbs = [(f"{sense.words[0]}: {sense.gloss}", sense.category) for sense in senses(usr, "verb")]
    yield "verbs", drawn(verbs, 3000, rng)

    nouns = list(senses(usr, "noun"))
    largest = dict(Counter(sense.field for sense in nouns if sense.field).most_common(30))
    yield "fields", [(sense.gloss, sense.field) for sense in nouns if sense.field in largest]

    synonyms = []
    for number, sense in enumerate(drawn(nouns, 1200, rng)):
        for word in sense.words:
            kept = [part for part in sense.gloss.split() if rng.random() < 0.6]
            synonyms.append((f"{word}, {' '.join(kept)}", number))
    yield "id_synonyms", synonyms

    currencies = set()
    for language in LANGUAGES.split():
        catalog = vars(gettext.translation("iso_4217", usr / "share/locale", [language]))
        currencies |= {(own, name) for name, own in catalog["_catalog"].items() if name}
    yield "id_currencies", sorted(currencies)


def tables(usr: Path) -> Iterator[Built]:
    for name, (package, key, columns) in TABLES.items():
        frame = rdata.read_rda(usr / f"lib/R/site-library/{package}/data/{key}.rda")[key].dropna()
        yield name, scale(frame.iloc[:, columns].astype(float)), frame.iloc[:, -1].astype(str)


def clothes(usr: Path) -> tuple[np.ndarray, np.ndarray]:
    folder = usr / "share/datasets/fashion-mnist"
    pixels = gzip.decompress((folder / "train-images-idx3-ubyte.gz").read_bytes())
    classes = gzip.decompress((folder / "train-labels-idx1-ubyte.gz").read_bytes())
    return np.frombuffer(pixels[16:], "u1").reshape(-1, 28, 28), np.frombuffer(classes[8:], "u1")


def classifier_features(usr: Path) -> Built:
    """Take the hidden layer of a small classifier, on images that it has not seen."""
    images, y = clothes(usr)
    x = images[:15_000].reshape(-1, 784) / 255
    model = MLPClassifier((64,), max_iter=12, random_state=0).fit(x[:10_000], y[:10_000])
    hidden = x[10_000:] @ model.coefs_[0] + model.intercepts_[0]
    return "classifier_features", hidden.clip(0), y[10_000:15_000]


def pictures(usr: Path, rng: np.random.Generator) -> Iterator[tuple[str, Items]]:
    def fonts(*families: str) -> list[Path]:
        paths = (usr / "share/fonts").rglob("*.[ot]tf")
        found = [path for path in sorted(paths) if path.parent.name in families]
        return [path for path in found if not re.match("D05|StandardSymbols", path.name)]

    def written(text: str, font: Path, size: int) -> Image.Image:
        image, place = Image.new("L", (56, 56), 255), tuple(rng.integers(26, 31, 2))
        ImageDraw.Draw(image).text(place, text, 0, ImageFont.truetype(font, size), "mm")
        return image

    def word() -> str:
        return "".join(rng.choice(list("abdeghknopqrstuxy"), 3))

    plain = fonts("lato", "open-sans", "urw-base35")
    yield "letters", [(written(c, font, 44), c) for font in plain for c in "abdefghkmnpqrstxyz"]

    styles = []
    for font in drawn(fonts("aenigma"), 15, rng):
        styles += [(written(word(), font, 24), font.name) for _ in range(rng.integers(40, 200))]
    yield "typefaces", styles

    words = []
    for text in [word() for _ in range(150)]:
        some = drawn(plain, rng.integers(1, 20), rng)
        words += [(written(text, font, 28), text) for font in some]
    yield "id_words", words

    shots = []
    for number, pixels in enumerate(clothes(usr)[0][-250:]):
        image = Image.fromarray(pixels).resize((56, 56))
        for _ in range(rng.integers(2, 9)):
            shift = tuple(rng.integers(-2, 3, 2))
            shots.append((image.rotate(rng.uniform(-6, 6), translate=shift), number))
    yield "id_shots", shots


@torch.inference_mode()
def sets(usr: Path) -> Iterator[Built]:
    rng = np.random.default_rng(0)
    yield from tables(usr)
    yield classifier_features(usr)

    reader = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
    reader.max_seq_length = 32
    for name, items in texts(usr, rng):
        sentences, classes = zip(*items, strict=True)
        yield name, reader.encode(list(sentences)), classes

    viewer = AutoModel.from_pretrained("facebook/dinov2-small").eval()
    for name, items in pictures(usr, rng):
        images, classes = zip(*items, strict=True)
        grey = (torch.from_numpy(np.stack(images)) / 255 - 0.45) / 0.23
        batches = grey[:, None].expand(-1, 3, -1, -1).split(128)
        yield name, torch.cat([viewer(batch).pooler_output for batch in batches]), classes


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("folder", type=Path, help="where the .npz sets are written")
    options.add_argument("--usr", type=Path, default=Path("/usr"), help="the packages' prefix")
    args = options.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for name, x, classes in sets(args.usr):
        y = np.unique(classes, return_inverse=True)[1]
        np.savez(args.folder / name, X=np.asarray(x, np.float32), y=y)
        print(name, len(y), "rows", flush=True)


if __name__ == "__main__":
    main()
