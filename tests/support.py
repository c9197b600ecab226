"""Builders that several test files share."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import apache_beam as beam
import forks
import numpy as np
import pandas as pd
import pyarrow as pa
import tensorflow as tf

from topk_reinforce.ingest.buckets import read_by_user
from topk_reinforce.ingest.job import IngestJob
from topk_reinforce.ingest.logs.settings import NO_FEEDBACK
from topk_reinforce.ingest.partitioning import Sizes
from topk_reinforce.ingest.sources import find_sources
from topk_reinforce.models.checkpoint import Checkpoint, ModelCard
from topk_reinforce.models.data.batches import Batch, History
from topk_reinforce.models.data.corpus import Corpus, CorpusSummary, SplitSummary, Traffic
from topk_reinforce.models.data.vocabulary import Vocabulary
from topk_reinforce.models.dual_head import DualHeadModel
from topk_reinforce.models.features.lookup import Terms
from topk_reinforce.models.priors import click_model, sizes
from topk_reinforce.models.priors.appeal import Appeal
from topk_reinforce.models.priors.counted import CriticPriors, Priors
from topk_reinforce.models.settings import LossSettings, ModelSettings
from topk_reinforce.models.training.learner import Learner
from topk_reinforce.pipeline import load_settings

TOPK = str(Path(sys.executable).with_name("topk"))


def topk(*arguments, **options):
    return forks.run([TOPK, *arguments], **options)


def topk_afresh(*arguments, **options):
    """With nothing imported beforehand."""
    return subprocess.run(
        [TOPK, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options
    )


def ml_metadata(workdir):
    from tfx.orchestration.metadata import Metadata, sqlite_metadata_connection_config

    return Metadata(sqlite_metadata_connection_config(str(workdir / "metadata.sqlite")))


def log_frame(*rows, extra=()):
    return pd.DataFrame(rows, columns=["user_id", "item_id", "timestamp", "reward", *extra])


def ingest_frame(frame, folder, *overrides, **options):
    folder.mkdir(parents=True)
    frame.to_csv(folder / "logs.csv", index=False)
    return ingest_logs(folder / "logs.csv", folder, *overrides, **options)


def ingest_logs(logs, folder, *overrides, cache=None, previous=None, update=None, **sizes):
    # Each of Beam's workers costs more to start than these logs take to read.
    settings = load_settings(overrides=["split.holdout=0", "beam.args=--direct_num_workers=1", *overrides])
    cache = str(cache or folder / "cache")
    sources = find_sources([str(logs)], settings, cache)
    job = IngestJob(Corpus(str(folder)), sources, cache, settings, previous, Sizes(**sizes), update)
    return job.run(beam.Pipeline(argv=settings.beam.with_runner))


def read_records(corpus, split="train"):
    """Decoded without the product's own parser."""
    records = []
    for raw in tf.data.TFRecordDataset(corpus.files(split), "GZIP").as_numpy_iterator():
        features = tf.train.Example.FromString(raw).features.feature
        records.append(
            {
                name: [
                    *(text.decode() for text in f.bytes_list.value),
                    *f.int64_list.value,
                    *f.float_list.value,
                ]
                for name, f in features.items()
            }
        )
    return records


def read_targets(corpus, split="train"):
    """One row for each impression, with the history that its state is built from."""

    def past(record, place, reacted):
        events = zip(
            record["history_item"], record["history_reward"][: record["history_length"][place]], strict=False
        )
        return [item for item, reward in events if bool(reward) == reacted]

    return pd.DataFrame(
        {
            "user": record["user"][0],
            "history": past(record, place, reacted=True),
            "ignored": past(record, place, reacted=False),
            **{name: record[name][place] for name in ("item", "time", "reward", "return", "page_size")},
        }
        for record in read_records(corpus, split)
        for place in range(len(record["item"]))
    )


def counted(values, counts=None):
    counts = np.ones(len(values), np.int64) if counts is None else counts
    columns = {"impressions": counts, "reward": counts * 1.0, "trend": counts * 1.0}
    return pa.table({"value": pa.array(values, pa.string()), **columns})


def random_checkpoint(items=12, contexts=None, loss=None, history=50, scale=0.5, seed=0, **model_settings):
    """Items are i0, i1 and so on. No weight is left at zero, so that every input matters."""
    settings, loss = ModelSettings(**{"dimensions": 8, **model_settings}), loss or LossSettings()
    contexts = {name: counted(values) for name, values in (contexts or {}).items()}
    vocabulary = Vocabulary(counted([f"i{item}" for item in range(items)]), contexts)
    model = DualHeadModel(vocabulary, settings)
    randomise(model.trainable_variables, scale, seed)
    return Checkpoint(ModelCard(model=settings, loss=loss, history=history), vocabulary, model)


def randomise(weights, scale, seed):
    random = np.random.default_rng(seed)
    for weight in weights:
        weight.assign(random.normal(0, scale, weight.shape).astype(np.float32))


def with_counts(checkpoint, counts):
    """`counts` has each item's impressions, by id."""
    items = counted(list(counts), np.array(list(counts.values())))
    return replace(checkpoint, vocabulary=Vocabulary(items, checkpoint.vocabulary.contexts))


def critic_priors(items, **given):
    """They know nothing of any item."""
    weights, zeros = np.zeros(click_model.FIRST_BAND + click_model.BANDS, "f4"), np.zeros(items, "f4")
    weights[click_model.INTERCEPT] = -1.5
    counted = (
        click_model.ClickModel(weights, click_model.PRIOR_SPREAD),
        Appeal(zeros, zeros, zeros, 0.4),
    )
    return replace(
        CriticPriors(
            *counted,
            zeros,
            None,
            0,
            0.0,
            zeros,
            1.0,
            sizes.Sizes(zeros + 1, zeros, 0.0),
            zeros,
            zeros,
            None,
            0.0,
        ),
        **given,
    )


def random_learner(
    checkpoint, rewarded=20, costs=0.0, scale=0.5, seed=0, priors=None, critic=None, **options
):
    """For logs of 100 impressions, of which `rewarded` earned 1."""
    split = SplitSummary(
        records=1,
        impressions=100,
        rewarded=rewarded,
        with_propensity=0,
        positive_return=rewarded,
        negative_return=costs,
    )
    traffic = Traffic(impressions=100, hours=1, reward_sum=rewarded, reward_squares=rewarded)
    summary = CorpusSummary.model_construct(
        splits={"train": split}, traffic=traffic, commonest_reward_share=rewarded / 100
    )
    priors = priors or Priors()
    if checkpoint.card.has_critic(summary):
        priors = replace(priors, critic=critic_priors(len(checkpoint.vocabulary.items), **(critic or {})))
    learner = Learner(checkpoint, summary, priors, **options)
    randomise(learner.policy.tower.trainable_variables, scale, seed + 1)
    learner.policy.publish()
    return learner


def one_user_batch(history, items, rewards, history_lengths=None, returns=None, logged=None):
    """Already encoded: ids are rows."""
    count = len(items)
    return Batch(
        users=tf.constant(["user"]),
        attributes=Terms(tf.zeros([0], tf.int32), tf.zeros([0], tf.int32), tf.zeros([0])),
        history=History(
            tf.constant([history]),
            tf.zeros([1, len(history)], tf.int64),
            tf.zeros([1, len(history), 0], tf.int32),
            tf.ones([1, len(history)]),
        ),
        record=tf.zeros([count], tf.int32),
        history_length=tf.constant(history_lengths or [len(history)] * count),
        items=tf.constant(items),
        times=tf.zeros([count], tf.int64),
        request_times=tf.zeros([count], tf.int64),
        contexts=tf.zeros([count, 0], tf.int32),
        rewards=tf.constant(rewards, tf.float32),
        returns=tf.constant(rewards if returns is None else returns, tf.float32),
        logged_behaviour=tf.constant(logged or [0.0] * count, tf.float32),
        positions=tf.fill([count], tf.constant(-1, tf.int64)),
        is_ours=tf.fill([count], False),
        is_certain=tf.fill([count], False),
    )


def read_logs(patterns, columns, options, feedback=NO_FEEDBACK):
    """As `topk recommend` reads them. Small logs are one bucket, in the order of the files."""
    table = pa.concat_tables(rows for rows, _ in read_by_user(patterns, columns, options, feedback))
    return table if feedback.is_separate else table.drop(["version"])
