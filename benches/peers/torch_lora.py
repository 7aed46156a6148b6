"""The updates of bench/gpt2-adapters in PyTorch: rank-16 adapters on DistilGPT2, by peft.

As in the preset, the output layer is computed only for the tokens of actions, and only where one
is predicted.
"""

import argparse
import json
import time

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModel

# Two examples and an episode: five steps of four tokens each, and two line ends.
BATCH, TOKENS, PREDICTED = 4, 62, 15
ACTIONS = [657, 352, 362]
WARM_UP = 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)
    base = AutoModel.from_pretrained("distilbert/distilgpt2")
    readout = base.wte.weight[ACTIONS].detach()
    layers = ["c_attn", "c_proj", "c_fc"]
    config = LoraConfig(r=16, lora_alpha=16, target_modules=layers, fan_in_fan_out=True)
    # `eval` turns the model's own dropout off, as we have none.
    model = get_peft_model(base, config).eval()
    adapters = [weight for weight in model.parameters() if weight.requires_grad]
    adam = torch.optim.Adam(adapters, 2e-3, fused=True)
    for step in range(-WARM_UP, args.steps):
        if step == 0:
            start = time.perf_counter()
        states = model(torch.randint(1000, (BATCH, TOKENS)), use_cache=False).last_hidden_state
        logits = states[:, -PREDICTED:].flatten(0, 1) @ readout.T
        adam.zero_grad()
        answers = torch.randint(len(ACTIONS), (len(logits),))
        torch.nn.functional.cross_entropy(logits, answers).backward()
        torch.nn.utils.clip_grad_norm_(adapters, 1)
        adam.step()
    print(json.dumps({"steps_per_second": args.steps / (time.perf_counter() - start)}))


if __name__ == "__main__":
    main()
