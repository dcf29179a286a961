"""A sliding KV cache that moves in place, in a small Mistral with random weights.

It is written for transformers 5.27, whose own cache copies a layer's keys and values at each token.
"""

from typing import Any

import torch
from compare import compare
from torch import Tensor
from transformers import MistralConfig, MistralForCausalLM
from transformers.cache_utils import Cache, StaticSlidingWindowLayer

import torch_roll_inplace as tri

LAYERS, WINDOW = 2, 1024


class RollingLayer(StaticSlidingWindowLayer):
    keys: Tensor
    values: Tensor

    def update(self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any) -> Any:
        if self.cumulative_length_int < self.max_cache_len or key_states.size(2) != 1:
            return super().update(key_states, value_states, *args, **kwargs)  # it is still filling
        self.cumulative_length_int += 1
        for cache, new in ((self.keys, key_states), (self.values, value_states)):
            tri.roll_(cache, -1, dims=2)[:, :, -1:] = new
        return self.keys, self.values


class Chat:
    """Each turn goes on from the last, so after the first the cache is full."""

    def __init__(self, layer: Any) -> None:
        self.cache = Cache(layers=[layer(WINDOW, WINDOW) for _ in range(LAYERS)])
        self.tokens: Tensor = prompt

    def turn(self) -> Any:
        options = {"do_sample": False, "output_logits": True, "return_dict_in_generate": True}
        output = model.generate(self.tokens, cache=self.cache, max_new_tokens=16, **options)
        self.tokens = output.sequences
        return output.logits


config = MistralConfig(
    vocab_size=500,
    hidden_size=256,
    intermediate_size=256,
    num_hidden_layers=LAYERS,
    num_attention_heads=4,
    num_key_value_heads=4,
    sliding_window=WINDOW,
    eos_token_id=None,
)
model: Any = MistralForCausalLM(config).eval()
prompt = torch.randint(3, 500, (8, WINDOW - 4))

stock, ours = Chat(StaticSlidingWindowLayer), Chat(RollingLayer)
torch.testing.assert_close(ours.turn(), stock.turn())
assert compare("16 more tokens", stock.turn, ours.turn) < 0.5
assert torch.equal(ours.tokens, stock.tokens)
