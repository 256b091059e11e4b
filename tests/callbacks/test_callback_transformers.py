"""Real runs of the Hugging Face Trainer."""

import warnings
from functools import partial

import pytest
import torch
from torch.utils.data import IterableDataset
from torch.utils.serialization import config
from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainingArguments

from smlsom_torch import SMLSOMTorch
from smlsom_torch.callbacks.transformers import TrainerClusterCallback, _mean_token

N_ROWS = 180


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


def trainer_on(kind, folder, n_rows=N_ROWS, stream=False, **options):
    torch.manual_seed(0)
    topic = torch.arange(n_rows) % 3
    tokens = (1 + topic[:, None]).repeat(1, 8)
    tokens[:, 0] = torch.randint(4, 200, (n_rows,))
    data = [
        {"input_ids": row, "attention_mask": torch.ones_like(row), "labels": i % 3, "index": i}
        for i, row in enumerate(tokens)
    ]
    sizes = BertConfig(
        vocab_size=200,
        hidden_size=16,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=16,
        num_labels=3,
    )
    defaults = {"num_train_epochs": 3, "save_strategy": "no", "remove_unused_columns": False}
    arguments = TrainingArguments(
        str(folder),
        per_device_train_batch_size=30,
        per_device_eval_batch_size=N_ROWS,
        gradient_accumulation_steps=2,
        logging_strategy="epoch",
        use_cpu=kind == "cpu",
        disable_tqdm=True,
        report_to="none",
        **{**defaults, **options},
    )
    model = BertForSequenceClassification(sizes)
    unseen = [{**row, "index": -1} for row in data[:9]]
    return Trainer(
        model, arguments, train_dataset=Stream(data) if stream else data, eval_dataset=unseen
    )


@pytest.fixture
def make_trainer(real_device):
    return partial(trainer_on, real_device.type)


def watch(trainer, **options):
    clusterer = SMLSOMTorch(n_clusters=3, random_state=0)
    callback = TrainerClusterCallback(trainer, clusterer, module="bert", indices="index", **options)
    trainer.add_callback(callback)
    return callback


def logged(trainer, key):
    return [entry[key] for entry in trainer.state.log_history if key in entry]


def test_each_training_epoch_is_clustered_and_logged(tmp_path, make_trainer):
    plain, watched = (make_trainer(tmp_path, eval_strategy="steps", eval_steps=2) for _ in range(2))
    callback = watch(watched)
    for trainer in (plain, watched):
        torch.manual_seed(0)
        trainer.train()
    assert callback.last.indices.tolist() == list(range(N_ROWS))
    assert logged(watched, "clusters/n_clusters") == [3, 3, 3]
    assert logged(watched, "clusters/agreement") == [1, 1]
    assert logged(watched, "loss") == logged(plain, "loss")
    assert all(map(torch.equal, plain.model.parameters(), watched.model.parameters()))
    assert not watched.model._forward_pre_hooks
    assert not watched.model.bert._forward_hooks


@pytest.mark.filterwarnings("ignore:.*gradient_checkpointing:FutureWarning")
def test_gradient_checkpointing_does_not_collect_rows_twice(tmp_path, make_trainer):
    trainer = make_trainer(tmp_path, num_train_epochs=1)
    trainer.model.gradient_checkpointing_enable()
    callback = TrainerClusterCallback(trainer, module="bert.encoder.layer.0.attention")
    trainer.add_callback(callback)
    trainer.train()
    assert len(callback.last.labels) == N_ROWS


@pytest.mark.parametrize(
    ("saving", "step", "restore"),
    [("epoch", 6, False), ("epoch", 6, True), ("steps", 6, False), ("steps", 5, False)],
)
def test_a_resumed_run_keeps_the_ids(saving, step, restore, tmp_path, make_trainer):
    trainer = make_trainer(tmp_path, save_strategy=saving, save_steps=1, num_train_epochs=2)
    first = watch(trainer)
    first.load_state_dict({**first.state_dict(), "epoch": 10})  # Unlike a run that starts afresh.
    trainer.train()
    trainer = make_trainer(tmp_path, restore_callback_states_from_checkpoint=restore)
    resumed = watch(trainer)
    trainer.train(resume_from_checkpoint=str(tmp_path / f"checkpoint-{step}"))
    assert resumed.last.epoch == 12
    assert torch.equal(resumed.last.labels, first.last.labels)


def test_known_rows_steer_a_run_and_its_resumption(tmp_path, make_trainer):
    known, lasts = ["pet", "pet", "car"] * 3 + [None] * (N_ROWS - 9), []
    for epochs, checkpoint in ((1, None), (2, True)):
        trainer = make_trainer(tmp_path, save_strategy="epoch", num_train_epochs=epochs)
        callback = TrainerClusterCallback(trainer, module="bert", indices="index", known=known)
        trainer.add_callback(callback)
        trainer.train(resume_from_checkpoint=checkpoint)
        lasts.append(callback.last)
    ids = lasts[0].known_ids
    assert (lasts[1].epoch, lasts[1].known_ids) == (1, ids)
    assert lasts[1].labels.tolist() == [ids["pet"], ids["pet"], ids["car"]] * (N_ROWS // 3)


def test_padding_is_left_out_of_the_mean(device):
    hidden = torch.tensor([[[1.0], [3.0], [torch.nan]]]).to(device)
    assert _mean_token((hidden,), {"attention_mask": torch.tensor([[1, 1, 0]])}).item() == 2


def test_misuse_is_named(tmp_path, make_trainer):
    with pytest.raises(TypeError, match="must be the Trainer"):
        TrainerClusterCallback(None, module="bert")
    trainer = make_trainer(tmp_path, remove_unused_columns=True)
    watch(trainer)
    with pytest.raises(ValueError, match="remove_unused_columns=False"):
        trainer.train()
    with pytest.raises(TypeError, match="module="):
        TrainerClusterCallback(trainer)
    with pytest.raises(ValueError, match=r"'input_ids'.*pool="):
        _mean_token({"input_ids": torch.ones(2, 3).long(), "vectors": torch.ones(2, 4)}, {})


@pytest.mark.parametrize(("saving", "step"), [("epoch", 6), ("steps", 6), ("steps", 5)])
def test_a_run_on_a_stream_resumes(saving, step, tmp_path, make_trainer):
    trainer = make_trainer(tmp_path, stream=True, max_steps=7, save_strategy=saving, save_steps=1)
    first = watch(trainer)
    trainer.train()
    trainer = make_trainer(tmp_path, stream=True, max_steps=step + 3)
    resumed = watch(trainer)
    trainer.train(resume_from_checkpoint=str(tmp_path / f"checkpoint-{step}"))
    assert (resumed.last.epoch, resumed.last.agreement) == (2, 1)
    assert resumed.last.indices.tolist() == list(range(N_ROWS))
    assert torch.equal(resumed.last.labels[first.last.indices], first.last.labels)


def test_a_compiled_model_is_clustered_in_later_epochs(tmp_path, make_trainer):
    trainer = make_trainer(tmp_path, num_train_epochs=2, torch_compile_backend="eager")
    callback = watch(trainer, every_n_epochs=2)
    trainer.train()
    torch.compiler.reset()
    assert callback.last.indices.tolist() == list(range(N_ROWS))


@pytest.mark.parametrize("place", ["bert.embeddings", "classifier"])
def test_an_interrupted_run_leaves_no_hook_and_can_start_again(place, tmp_path, make_trainer):
    def interrupt(*_):
        raise KeyboardInterrupt

    def our_hooks():
        tables = [(m._forward_hooks, m._forward_pre_hooks) for m in trainer.model.modules()]
        hooks = [hook for pair in tables for table in pair for hook in table.values()]
        return [hook for hook in hooks if "smlsom_torch" in getattr(hook, "__module__", "")]

    trainer = make_trainer(tmp_path, num_train_epochs=1)
    callback = TrainerClusterCallback(trainer, module="bert")
    trainer.add_callback(callback)
    module = trainer.model.get_submodule(place)
    with module.register_forward_hook(interrupt), pytest.raises(KeyboardInterrupt):
        trainer.train()
    assert not our_hooks()
    assert "training_step" not in vars(trainer)
    trainer.train()
    assert len(callback.last.labels) == N_ROWS


def test_two_callbacks_share_a_training_step_that_the_user_has_replaced(tmp_path, make_trainer):
    trainer, steps = make_trainer(tmp_path, num_train_epochs=1), []
    own = trainer.training_step = lambda *a: steps.append(1) or Trainer.training_step(trainer, *a)
    callbacks = [watch(trainer, name=name) for name in "ab"]
    trainer.train()
    assert [len(callback.last.labels) for callback in callbacks] == [N_ROWS] * 2
    assert (len(steps), trainer.training_step) == (6, own)


@pytest.mark.parametrize(
    ("scores", "every_n_epochs", "epoch", "is_warned"),
    [
        ([1, 0], 1, 0, False),
        ([0, 1], 1, 1, False),
        ([1, 0], 2, 1, True),
        ([0, 0, 1, 0], 2, 1, True),
    ],
    ids=["first is best", "last is best", "none by then", "an older one"],
)
def test_the_clusters_follow_the_best_model(
    scores, every_n_epochs, epoch, is_warned, tmp_path, make_trainer
):
    trainer = make_trainer(
        tmp_path,
        n_rows=60,
        num_train_epochs=len(scores),
        eval_strategy="epoch",
        save_strategy="epoch",
        load_best_model_at_end=True,
        metric_for_best_model="score",
    )
    remaining = iter(scores)
    trainer.compute_metrics = lambda _: {"score": next(remaining)}
    callback = watch(trainer, every_n_epochs=every_n_epochs)
    with warnings.catch_warnings(record=True) as caught, config.patch("load.mmap", True):
        warnings.simplefilter("always")
        trainer.train()
    assert callback.last.epoch == epoch
    assert any("load_best_model_at_end" in str(w.message) for w in caught) == is_warned
