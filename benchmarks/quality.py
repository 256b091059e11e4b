"""Mean ARI on every labelled set of a folder, beside peers."""

from __future__ import annotations

import json
import warnings

import numpy as np

from benchmarks import peers
from benchmarks.common import parser, table
from benchmarks.sets import ari, kind_of, labelled, labelled_names, n_classes
from smlsom_torch import SMLSOMTorch

OURS = ["Default", "Named", "Best level", "Told K", "100 known"]
#: Each peer's heading, its key in peers.json, its measure, and the kinds of set that it runs on.
PEERS = [
    ("k-means told K", "kmeans", peers.k_means, ("topics", "identities", "shapes")),
    ("Leiden", "leiden", peers.leiden, ("topics", "identities", "shapes")),
    ("EVoC", "evoc", peers.evoc, ("topics", "identities")),
    ("HDBSCAN", "hdbscan", peers.hdbscan, ("shapes",)),
    ("Tuned linkage", "linkage", peers.average_linkage, ("identities",)),
]


def score(x: np.ndarray, y: np.ndarray, kind: str, seed: int, device: str) -> list[float]:
    """Return the default's number of clusters, and then each of ``OURS``."""

    def fit(known: np.ndarray | None = None, **arguments: object) -> SMLSOMTorch:
        model = SMLSOMTorch(random_state=seed, device=device).set_params(**arguments)
        return model.fit(x, known=known)

    model, named, steered = fit(), np.nan, np.nan
    best = max(ari(y, model.cut(k)) for k in model.levels_)
    told = ari(y, fit(n_clusters=n_classes(y)).labels_)
    if kind != "shapes":
        named = ari(y, fit(granularity=kind).labels_)
        is_known = np.zeros(len(y), dtype=bool)
        is_known[np.random.default_rng(seed).choice(len(y), 100, replace=False)] = True
        steered = ari(np.where(is_known, -1, y), fit(np.where(is_known, y, -1)).labels_)
    return [model.n_clusters_, ari(y, model.labels_), named, best, told, steered]


def main() -> None:
    options = parser(__doc__, needs_data=True)
    options.add_argument("--sets", nargs="+")
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--peers", action="store_true", help="measure them, not read peers.json")
    args = options.parse_args()
    peers_file = args.data / "peers.json"
    if not args.peers and not peers_file.exists():
        options.error(f"{args.data} holds no peers.json: pass --peers to measure the peers")
    warnings.simplefilter("ignore")
    recorded = {} if args.peers else json.loads(peers_file.read_text())
    lines, kinds = {}, {}
    for name in args.sets or labelled_names(args.data):
        x, y = labelled(name, args.data)
        kind = kinds[name] = kind_of(name)
        theirs = [np.nan] * len(PEERS)
        for i, (_, key, measure, suited) in enumerate(PEERS):
            if kind in suited:
                theirs[i] = measure(x, y) if args.peers else recorded[name][key]
        lines[name] = [n_classes(y), *score(x, y, kind, args.seed, args.device), *theirs]

    parts = {"real sets": [name for name in lines if kinds[name] != "shapes"]}
    for kind in ("topics", "identities", "shapes"):
        parts[f"of {kind}"] = [name for name in lines if kinds[name] == kind]
    columns = [*OURS, *(peer[0] for peer in PEERS)]
    means = (
        [f"{len(names)} {part}", *np.mean([lines[name][2:] for name in names], 0)]
        for part, names in parts.items()
        if names
    )
    table(["Mean ARI", *columns], means)
    by_kind = sorted(lines, key=lambda name: ["topics", "identities", "shapes"].index(kinds[name]))
    table(["Set", "Classes", "K", *columns], ([name, *lines[name]] for name in by_kind))


if __name__ == "__main__":
    main()
