"""A sliding KV cache that moves in place and keeps its attention sinks, in SmolLM2-135M.

It downloads the model, and is written for transformers 5.27. Models attend heavily to their first
few tokens, the sinks, so a window that drops those predicts badly. Rolling only the rest of the
cache keeps them.
"""

import functools
from pydoc_data.topics import topics
from typing import Any

import torch
from compare import compare
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.cache_utils import Cache, DynamicLayer

import torch_roll_inplace as tri

MODEL, SINKS = "HuggingFaceTB/SmolLM2-135M-Instruct", 4


class RollingLayer(DynamicLayer):
    """Grows to `window` positions. From then on, it takes one token at a time."""

    keys: Tensor
    values: Tensor

    def __init__(self, window: int, sinks: int) -> None:
        super().__init__()
        self.window, self.sinks = window, sinks

    def slide(self, cache: Tensor, new: Tensor) -> Tensor:
        tri.roll_(cache[:, :, self.sinks :], -1, dims=2)
        cache[:, :, -1:] = new
        return cache

    def update(self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any) -> Any:
        if self.get_seq_length() < self.window:
            return super().update(key_states, value_states, *args, **kwargs)
        self.keys = self.slide(self.keys, key_states)
        self.values = self.slide(self.values, value_states)
        return self.keys, self.values


class CopyingLayer(RollingLayer):
    def slide(self, cache: Tensor, new: Tensor) -> Tensor:
        kept = cache[:, :, self.sinks + 1 :]
        return cache.copy_(torch.cat([cache[:, :, : self.sinks], kept, new], 2))


def new_cache(layer: type[RollingLayer], window: int, sinks: int) -> Cache:
    return Cache(layers=[layer(window, sinks) for _ in range(model.config.num_hidden_layers)])


def predict(cache: Cache, tokens: Tensor, start: int) -> Tensor:
    """Feed `tokens` one at a time, the first at position `start`, and return their logits."""
    steps = enumerate(tokens.split(1, 1), start)
    outputs = (model(token, position_ids=torch.tensor([[at]]), cache=cache) for at, token in steps)
    return torch.cat([output.logits for output in outputs], 1)


def perplexity(sinks: int, window: int = 64) -> float:
    """Measure it on the tokens that come once the window is full."""
    cache = new_cache(RollingLayer, window, sinks)
    model(text[:, :window], cache=cache)
    logits = predict(cache, text[:, window:-1], window)
    return float(torch.nn.functional.cross_entropy(logits[0], text[0, window + 1 :]).exp())


def full_cache(layer: type[RollingLayer], batch: int, window: int) -> Cache:
    torch.manual_seed(0)
    cache = new_cache(layer, window, SINKS)
    shape = (batch, model.config.num_key_value_heads, window, model.config.head_dim)
    for index in range(len(cache)):
        cache.update(torch.randn(shape), torch.randn(shape), index)
    return cache


torch.set_grad_enabled(False)
model: Any = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.float32)
# The text is a page of Python's own manual.
text = AutoTokenizer.from_pretrained(MODEL)(topics["objects"], return_tensors="pt").input_ids
text = text[:, :256]

without_sinks, with_sinks = perplexity(0), perplexity(SINKS)
print(f"Perplexity with a window of 64: {without_sinks:.1f}, and {with_sinks:.1f} with sinks")
assert with_sinks < without_sinks

stock, ours = (
    functools.partial(predict, full_cache(layer, 4, 1024), text[:, :4].view(4, 1), 1024)
    for layer in (CopyingLayer, RollingLayer)
)
torch.testing.assert_close(ours(), stock())
# The saving is one layer's keys, which is little beside the whole cache.
assert compare("One more token, with a cache of 180 MiB", stock, ours) < 1
