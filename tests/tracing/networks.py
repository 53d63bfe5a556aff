"""One small network for each kind of layer, all of two inputs and an observation of twelve."""

import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.parametrizations import spectral_norm, weight_norm

N_U, N_OBSERVATION, N = 2, 12, 14


class Network(nn.Module):
    """c = u + a small linear map of body(x, *parts), with x = (u, observation)."""

    def __init__(self, body, *parts):
        super().__init__()
        self.body, self.parts = body, nn.ModuleList(parts)
        features = self.features(torch.randn(3, N_U), torch.randn(3, N_OBSERVATION))
        self.head = nn.Linear(features.shape[1], N_U)

    def features(self, u, observation):
        parts = self.body(torch.cat([u, observation], dim=1), *self.parts)
        return torch.cat([part.reshape(len(u), -1) for part in parts], dim=1)

    def forward(self, u, observation):
        return u + 0.1 * self.head(self.features(u, observation))


def beside(*layers, shape=(N,)):
    """Each layer reads x in this shape."""
    return Network(lambda x, *parts: [part(x.view(-1, *shape)) for part in parts], *layers)


def activations():
    return beside(
        *(nn.ReLU(), nn.ReLU6(), nn.LeakyReLU(0.2), nn.PReLU(N), nn.ELU(0.7), nn.SELU()),
        *(nn.CELU(0.6), nn.GELU(), nn.GELU("tanh"), nn.SiLU(), nn.Mish(), nn.Softplus(2, 3)),
        *(nn.Softplus(), nn.Tanh(), nn.Sigmoid(), nn.LogSigmoid(), nn.Hardtanh(), nn.Hardswish()),
        *(nn.Hardsigmoid(), nn.Softsign(), nn.Tanhshrink(), nn.Softmax(1), nn.LogSoftmax(1)),
    )


def mlp(width=8):
    return beside(nn.Sequential(nn.Linear(N, width), nn.ReLU(), nn.Linear(width, width), nn.Tanh()))


def normalisation():
    return beside(
        *(nn.LayerNorm(7), nn.LayerNorm((2, 7), bias=False), nn.RMSNorm(7), nn.BatchNorm1d(2)),
        *(nn.GroupNorm(2, 2), nn.GroupNorm(1, 2), nn.InstanceNorm1d(2), nn.Dropout(0.5)),
        *(weight_norm(nn.Linear(7, 3)), spectral_norm(nn.Linear(7, 3))),
        shape=(2, 7),
    )


def monotone_and_convex():
    def body(x, first, second):
        h, w = first(x), second.weight
        h = h + F.softplus(h) @ w.abs().T
        groups = F.linear(h, w.exp() + F.softplus(w) + w.clamp(min=0)).view(-1, 2, 3)
        extremes = groups.max(dim=2).values.min(dim=1).values, groups.amax(1), groups.amin((1, 2))
        ordered = h.sort(descending=True).values, h.topk(2).values
        running = h.cumsum(1), h.cummax(1).values, h.logcumsumexp(1)
        return [*extremes, *ordered, *running, groups.logsumexp(2), torch.maximum(h, -2 * h)]

    return Network(body, nn.Linear(N, 6), nn.Linear(6, 6))


def arithmetic():
    def body(x):
        a, b = x[:, :3], x[:, 3:6]
        size = 1 + a.square()
        return [
            *(a.sin(), a.cos(), size.log(), size.sqrt(), size.rsqrt(), a**3 / 9, size ** b.tanh()),
            *(
                torch.atan2(b, size),
                1 - a / size,
                torch.logaddexp(a, b),
                (-size).exp(),
                2 ** b.sin(),
            ),
            *(
                torch.where((a > 0) & ~(b >= 9), a, a / 2),
                b.round(),
                b % 0.7,
                b.div(0.3, rounding_mode="floor"),
                b.long(),
            ),
            *(x.mean(1), x.var(1), x.std(1), x.norm(dim=1), x.norm(p=1, dim=1), b.prod(1)),
            *(F.normalize(x), (b > 0).to(x.dtype), (b > 0).any(1), (b > 0) + (b > -1)),
        ]

    return Network(body)


def products():
    def body(x, bilinear):
        m = x.view(-1, 2, 7)
        return [
            bilinear(x[:, :4], x[:, 4:]),
            torch.cdist(x[:, :10], bilinear.weight[0]),
            torch.bmm(m, m.mT) / 7,
            torch.einsum("bi,kij->bkj", x[:, :4], bilinear.weight),
            bilinear.weight[0, :, :2] @ m,
        ]

    return Network(body, nn.Bilinear(4, 10, 3))


def indexing():
    def body(x):
        m, written = x.view(-1, 2, 7), torch.zeros(len(x), 5)
        written[:, 1:3] = x[:, :2]
        written[:, 4] += x[:, 5]
        written[written < -1] = -1
        return [
            *(x[:, [5, 0, 0]], m[:, 1, ::2], m.flip(2), m.roll(2, 2), m.transpose(1, 2), written),
            *(torch.stack(m.unbind(1), 2), x.split(4, 1)[3], x.chunk(3, 1)[1], x.unfold(1, 4, 3)),
            *(F.pad(m, (2, -1), value=0.5), F.pad(m, (1, 2), "reflect"), m.repeat(1, 2, 1)),
            *(m.tril(1), x.diff(dim=1), x * torch.arange(N) / N, F.relu(x - 1, inplace=True)),
        ]

    return Network(body)


def recurrent(layer):
    """The newest sample, which holds u, comes last."""

    def body(x, layer):
        outputs, state = layer(x.view(-1, 7, 2)[:, :3].flip(1))
        states = state if isinstance(state, tuple) else [state]
        return [outputs, *(part.transpose(0, 1) for part in states)]

    return Network(body, layer)


def cells():
    def body(x, gru, lstm, elman):
        h = gru(x[:, :7], gru(x[:, 7:]))
        return [*lstm(h, lstm(h)), elman(h, h)]

    return Network(body, nn.GRUCell(7, 3), nn.LSTMCell(3, 3), nn.RNNCell(3, 3, bias=False))


def convolution():
    pool = nn.Sequential(nn.AvgPool2d((1, 2), 1), nn.MaxPool2d((2, 1)))
    return beside(
        nn.Conv1d(2, 3, 3, stride=2, padding=1),
        nn.Conv1d(2, 4, 2, dilation=3, groups=2, padding="same", bias=False),
        nn.Conv1d(2, 1, 3, padding=2, padding_mode="circular"),
        *(nn.MaxPool1d(2, ceil_mode=True), nn.MaxPool1d(3, 1, 1, 2), nn.AdaptiveMaxPool1d(2)),
        *(nn.AvgPool1d(3, 2, 1), nn.AvgPool1d(4, 3, 1, True, False), nn.AdaptiveAvgPool1d(3)),
        nn.Sequential(nn.Unflatten(1, (1, 2)), nn.Conv2d(1, 2, (2, 3), (1, 2), (1, 0)), pool),
        shape=(2, 7),
    )


def attention():
    def body(x, heads):
        m = x[:, :12].view(-1, 3, 4)
        allowed = torch.tensor([[True, False, True], [False] * 3, [True] * 3])
        return [
            *heads(m, m, m, attn_mask=torch.ones(3, 3, dtype=torch.bool).triu(1)),
            F.scaled_dot_product_attention(m, m, m, is_causal=True),
            F.scaled_dot_product_attention(m, m, m, attn_mask=allowed, scale=0.3),
            F.scaled_dot_product_attention(m, m, m, attn_mask=torch.eye(3)),
        ]

    return Network(body, nn.MultiheadAttention(4, 2, batch_first=True))


def transformer():
    layer = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    return beside(nn.Sequential(nn.Linear(2, 4), layer), shape=(7, 2))


NETWORKS = {
    "mlp": mlp,
    "wide_mlp": lambda: mlp(67),
    "activations": activations,
    "normalisation": normalisation,
    "monotone_and_convex": monotone_and_convex,
    "arithmetic": arithmetic,
    "products": products,
    "indexing": indexing,
    "gru": lambda: recurrent(nn.GRU(2, 3, 2, batch_first=True, bidirectional=True)),
    "lstm": lambda: recurrent(nn.LSTM(2, 3, 2, batch_first=True, proj_size=2)),
    "rnn": lambda: recurrent(nn.RNN(2, 3, nonlinearity="relu", bias=False, batch_first=True)),
    "cells": cells,
    "convolution": convolution,
    "attention": attention,
    "transformer": transformer,
}
