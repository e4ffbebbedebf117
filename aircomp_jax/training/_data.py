"""Loads the data of a grid's drafts, and so makes plans of them."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.progress import progress_bar
from aircomp_jax.fl._metrics import Metrics
from aircomp_jax.fl.classifier import Classifier
from aircomp_jax.fl.data._download import DownloadProgress
from aircomp_jax.fl.data._examples import Dataset
from aircomp_jax.fl.data.datasets import load_dataset
from aircomp_jax.fl.data.partitions import partition
from aircomp_jax.link._fields import link_names
from aircomp_jax.link._file_cell import takes_first
from aircomp_jax.link._link import Link
from aircomp_jax.link._weights import warn_of_erased_weights
from aircomp_jax.report._learning_curves import COLUMNS
from aircomp_jax.report._train_folder import METRIC_COLUMNS
from aircomp_jax.training._draft import Common, Draft
from aircomp_jax.training._plan import TrainingPlan
from aircomp_jax.training._settings import AXES, FEDAVG_DEVICES, PARTITION_FLAGS, SHARED


def with_data(drafts: list[Draft], common: Common) -> list[TrainingPlan]:
    """Each data set is loaded once."""
    listed = next(filter(None, (_listed_devices(draft.link) for draft in drafts)), None)
    with _download_progress() as progress:
        datasets = {
            name: load_dataset(name, common.data_dir, data_url=common.data_url, progress=progress)
            for name in dict.fromkeys(draft.settings["dataset"] for draft in drafts)
        }
    # Equal models are the same object, so that their plans share a compiled program.
    classify = functools.cache(
        lambda model, name, augment: Classifier.for_dataset(model, datasets[name], augment=augment)
    )
    digest = functools.cache(lambda name: datasets[name].fingerprint())
    plans = [_plan(draft, datasets[draft.settings["dataset"]], classify, digest, listed) for draft in drafts]
    return plans if common.metrics is None else list(_with_metrics(plans, common.metrics))


def _plan(
    draft: Draft, dataset: Dataset, classify: Any, digest: Any, listed: tuple[str, int] | None
) -> TrainingPlan:
    """The devices that are `listed` for a cell are also those of a baseline that has none."""
    settings, federation = draft.settings, draft.federation
    scheme, labels = draft.link.scheme, dataset.train.labels
    classifier = classify(draft.model, settings["dataset"], settings.get("augment", False))
    devices = settings["devices"]
    if listed and (devices is None or _listed_devices(draft.link)):
        name, count = listed
        if devices is not None and takes_first(draft.link, devices):
            count = devices
        if devices not in (None, count):
            raise UsageError(f"--{name} lists {count} devices, but --devices={devices}; leave --devices out.")
        devices = count
    elif devices is None:
        crowd = min(FEDAVG_DEVICES, len(labels)) if federation.rule.sends_values else 1
        devices = max(crowd, federation.selected or scheme.users)
    split = {name: settings[name] for name, _ in PARTITION_FLAGS.values() if name in settings}
    seeds = [(settings["seed"], repeat) for repeat in range(settings["runs"])]
    shards = [partition(labels, devices, settings["partition"], seed=seed, **split) for seed in seeds]
    if federation.rule.sends_values:
        warn_of_erased_weights(scheme, shards[0].sizes)
    selected = federation.count_selected(draft.link, dataset.train, shards[0])
    return TrainingPlan(
        dataclasses.replace(federation, loss=classifier.loss, selected=selected),
        classifier,
        dataset,
        draft.link,
        shards,
        settings | {"devices": devices, "selected": selected, "data": digest(settings["dataset"])},
        comparison=draft.comparison,
    )


def _with_metrics(plans: list[TrainingPlan], function: Callable[..., Any]) -> Iterator[TrainingPlan]:
    taken = {*COLUMNS, *AXES, *SHARED, *link_names(), "label", "stages", "combine"}
    taken |= {name for plan in plans for name in plan.settings}
    tried: dict[Any, Metrics] = {}
    for plan in plans:
        if (task := (plan.classifier, plan.settings["dataset"])) not in tried:
            tried[task] = Metrics.of(function, plan.classifier, plan.dataset.test, taken)
        settings = plan.settings | {METRIC_COLUMNS: list(tried[task].names)}
        yield dataclasses.replace(plan, settings=settings, metrics=tried[task])


def _listed_devices(link: Link) -> tuple[str, int] | None:
    """The flag that has a number for each device of the link's cell, and how many that is."""
    if (cell := link.cell) is None or (cell.annulus is not None and not np.ndim(cell.max_power)):
        return None
    return "gain_db" if cell.annulus is None else "max_power", cell.devices


@contextlib.contextmanager
def _download_progress() -> Iterator[DownloadProgress]:
    """Shows a bar, but only once something is being downloaded."""
    with contextlib.ExitStack() as stack:
        bar = functools.cache(lambda: stack.enter_context(progress_bar("Downloading", 1)))
        yield lambda name, done, total: bar()(done / total if total else 0, f"{name}, {done / 1e6:.1f} MB")
