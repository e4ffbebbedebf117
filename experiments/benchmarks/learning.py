"""A federated round of the papers' CNNs: its time against PyTorch's bare gradients, and its memory."""

from experiments.benchmarks.timing import (
    Row,
    allowed_cores,
    best_seconds,
    compile_timed,
    installed,
    peak_memory_mb,
    pinned,
    quick,
)

_DEVICES, _BATCH = 5, 100


def time_round(model: str, scheme: str, devices: int, batch: int, repeats: int) -> list[float]:
    """Seconds for one whole signSGD round over the air, seconds to compile it, and peak megabytes."""
    import jax

    from aircomp_jax.fl.classifier import Classifier
    from aircomp_jax.fl.data.datasets import load_dataset
    from aircomp_jax.fl.data.partitions import partition
    from aircomp_jax.fl.federation import Federation
    from aircomp_jax.fl.rules import SignSGD
    from aircomp_jax.link.settings import link_from_settings

    dataset, key = load_dataset(), jax.random.key(0)
    classifier = Classifier.for_dataset(model, dataset)
    federation = Federation(classifier.loss, SignSGD(batch_size=batch))
    state = federation.init(*jax.jit(classifier.init)(key))
    link = link_from_settings({"scheme": scheme, "users": devices})
    arguments = jax.device_put((key, state, link, dataset.train, partition(dataset.train.labels, devices)))
    compiled, compile_s = compile_timed(federation.round, *arguments)
    return [best_seconds(lambda: compiled(*arguments), repeats), compile_s, peak_memory_mb()]


def time_pytorch(cores: int) -> float:
    """Seconds for five gradients of the same small CNN, with no batching of data, link or step."""
    import torch
    from torch import nn

    torch.set_num_threads(cores)

    def block(channels: int, filters: int) -> list[nn.Module]:
        return [
            nn.Conv2d(channels, filters, 5, padding=2),
            nn.BatchNorm2d(filters),
            nn.ReLU(),
            nn.MaxPool2d(2),
        ]

    model = nn.Sequential(*block(1, 16), *block(16, 32), nn.Flatten(), nn.Linear(7 * 7 * 32, 10))
    images, labels = torch.randn(_DEVICES, _BATCH, 1, 28, 28), torch.randint(10, (_DEVICES, _BATCH))

    def gradients() -> None:
        for own_images, own_labels in zip(images, labels, strict=True):
            model.zero_grad()
            nn.functional.cross_entropy(model(own_images), own_labels).backward()

    return best_seconds(gradients, repeats=10)


def _against_pytorch(cores: int) -> list[Row]:
    seconds, compile_s, _ = pinned(time_round, "small_cnn", "fsk_vote", _DEVICES, _BATCH, 10, cores=cores)
    where = f"{cores} core{'s' * (cores > 1)}"
    rows = [
        Row(f"small CNN, 5-device round, {where}", seconds, "s", f"fsk_vote; compiles in {compile_s:.0f} s")
    ]
    measure = f"round over PyTorch's five gradients, {where}"
    if not installed("torch"):
        return [*rows, Row(measure, None, note="PyTorch is not installed")]
    peer = pinned(time_pytorch, cores, cores=cores)
    return [*rows, Row(measure, seconds / peer, "×", f"PyTorch takes {peer:.3f} s", at_most=1.5)]


def run() -> list[Row]:
    """The rows of this section."""
    rows = [row for cores in (1, 2)[: len(allowed_cores())] for row in _against_pytorch(cores)]
    for devices in () if quick() else (10, 50):
        seconds, _, megabytes = pinned(time_round, "cnn", "ppm_vote", devices, 64, 1)
        rows.append(
            Row(f"CNN, {devices} devices, peak memory", megabytes, "MB", f"ppm_vote; {seconds:.1f} s a round")
        )
    return rows
