"""A plain PyTorch FedAvg loop, as users bring it."""

import copy
import functools

import torch
from torch import nn

from aircomp_jax.fl.data.datasets import load_dataset

ROUNDS, SIZES = 8, (700, 900, 1100, 1300)
torch.set_num_threads(1)


@functools.cache
def data():
    dataset = load_dataset("mnist5k")
    return [
        (torch.tensor(part.inputs).permute(0, 3, 1, 2) / 255, torch.tensor(part.labels).long())
        for part in (dataset.train, dataset.test)
    ]


def network():
    torch.manual_seed(0)
    first = nn.Conv2d(1, 8, 5, stride=2), nn.BatchNorm2d(8), nn.ReLU()
    second = nn.Conv2d(8, 16, 3, stride=2), nn.BatchNorm2d(16), nn.ReLU()
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(400, 10))


def train_client(state, client, number):
    model, (images, labels) = network(), data()[0]
    model.load_state_dict(state)
    own = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0)).split(SIZES)[client]
    optimizer, random = (
        torch.optim.SGD(model.parameters(), 0.1),
        torch.Generator().manual_seed(4 * number + client),
    )
    for batch in own[torch.randint(len(own), (15, 32), generator=random)]:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
        optimizer.step()
    return copy.deepcopy(model.state_dict())


def accuracy(state):
    model, (images, labels) = network().eval(), data()[1]
    model.load_state_dict(state)
    return (model(images).argmax(1) == labels).float().mean().item()


def exact_average(clients, weights, reference):
    return {
        name: sum(w * own[name] for w, own in zip(weights, clients, strict=True)) / sum(weights)
        for name in reference
    }


@functools.cache
def final_accuracy(average=exact_average):
    state = network().state_dict()
    for number in range(1, ROUNDS + 1):
        clients = [train_client(state, client, number) for client in range(len(SIZES))]
        state = average(clients, SIZES, state)
    return accuracy(state)
