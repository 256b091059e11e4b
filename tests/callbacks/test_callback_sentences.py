"""Real runs of SentenceTransformerTrainer, on a tiny model that is built here."""

from functools import partial

import pytest
import torch
from datasets import Dataset
from samples import ari
from sentence_transformers import (
    SentenceTransformer,
    SentenceTransformerTrainer,
    SentenceTransformerTrainingArguments,
)
from sentence_transformers.sentence_transformer import losses
from transformers import BertConfig, BertModel, BertTokenizer

from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks.transformers import TrainerClusterCallback

TOPICS, NUMBERS = ["dog", "stock", "bread"], [str(i) for i in range(60)]
TEXTS = [f"{TOPICS[i % 3]} " * 6 + NUMBERS[i] for i in range(60)]


@pytest.fixture(scope="module")
def model_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *TOPICS, *NUMBERS]
    BertTokenizer(vocab={word: i for i, word in enumerate(words)}).save_pretrained(folder)
    torch.manual_seed(0)
    sizes = {"hidden_size": 24, "num_hidden_layers": 1, "intermediate_size": 24}
    BertModel(BertConfig(vocab_size=len(words), **sizes)).save_pretrained(folder)
    return str(folder)


def train_on(device, model_folder, folder, make_loss, columns, **options):
    model = SentenceTransformer(model_folder, device=str(device), local_files_only=True)
    arguments = SentenceTransformerTrainingArguments(
        str(folder),
        num_train_epochs=2,
        per_device_train_batch_size=25,
        use_cpu=device.type == "cpu",
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
    )
    # The second column has other clusters than the first, so collecting it would show.
    data = Dataset.from_dict({"anchor": TEXTS, "positive": sorted(TEXTS), **columns})
    loss = make_loss(model)
    trainer = SentenceTransformerTrainer(model, arguments, data, loss=loss)
    clusterer = SMLSOMTorch(n_clusters=3, random_state=0)
    loss.callback = callback = TrainerClusterCallback(trainer, clusterer, **options)
    trainer.add_callback(callback)
    trainer.train()
    assert len(callback.last.labels) == 60
    assert ari(callback.predict(model.encode(TEXTS)), torch.arange(60) % 3) == 1
    return callback


@pytest.fixture
def train(real_device, model_folder, tmp_path):
    return partial(train_on, real_device, model_folder, tmp_path)


def cached(model):
    return losses.CachedMultipleNegativesRankingLoss(model, mini_batch_size=8)


@pytest.mark.parametrize("module", [None, "0", "1"], ids=["model", "tokens", "pooling"])
def test_sentence_embeddings_are_clustered(module, train):
    train(losses.MultipleNegativesRankingLoss, {}, module=module)


@pytest.mark.parametrize(
    ("make_loss", "labels"),
    [(cached, {}), (losses.CoSENTLoss, {"score": [0.0, 1.0] * 30})],
    ids=["in mini-batches", "with labels"],
)
def test_a_column_of_indices_names_the_rows(make_loss, labels, train):
    columns = {"index": range(100, 160), **labels}
    last = train(make_loss, columns, indices="index").last
    assert last.indices.tolist() == list(range(100, 160))
    assert ari(last.labels, torch.arange(60) % 3) == 1


@pytest.mark.parametrize("n_widths", [-1, 1], ids=["every width", "one width a step"])
def test_whole_embeddings_are_clustered_under_a_loss_that_cuts_them(n_widths, train):
    def nested(model):
        ranking = losses.MultipleNegativesRankingLoss(model)
        return losses.MatryoshkaLoss(model, ranking, [24, 12, 6], n_dims_per_step=n_widths)

    assert train(nested, {}).predict(torch.ones(5, 24)).shape == (5,)


def test_a_loss_gets_the_indices_as_its_labels(train):
    terms = []

    class Loss(losses.MultipleNegativesRankingLoss):
        def compute_loss_from_embeddings(self, embeddings, labels):
            terms.append(self.callback.loss(embeddings[0], labels))
            return super().compute_loss_from_embeddings(embeddings, labels) + terms[-1]

    train(Loss, {"label": range(60)}, indices="label")
    assert [bool(term > 0) for term in terms] == [False] * 3 + [True] * 3
