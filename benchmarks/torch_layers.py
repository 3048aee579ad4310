"""`Optimum`'s backward pass against its forward one, and the memory of `Labels`.

python benchmarks/torch_layers.py optimum
python benchmarks/torch_layers.py labels SOURCE
"""

import sys
import threading
import time

import psutil
import torch
from torch.utils.data import DataLoader

from opf_ray.nn import Labels, Optimum

from timing import in_turns, use_one_core


def optimum(name: str, rows: int = 256) -> None:
    layer = Optimum(name)
    scale = 0.85 + 0.15 * torch.rand(rows, 1, generator=torch.manual_seed(0))
    inputs = (scale * layer.nominal_inputs).requires_grad_()
    total = layer(inputs).square().sum()
    forward, backward = in_turns(lambda: layer(inputs), lambda: total.backward(retain_graph=True))
    print(
        f"{name}: forward {1e3 * forward / rows:.2f} ms a row, "
        f"backward {backward / forward:.2f} of it"
    )


def labels(source: str) -> None:
    """Memory is that of all processes together, with shared pages counted once."""
    most, process = [0], psutil.Process()

    def watch() -> None:
        while True:
            try:
                family = [process, *process.children()]
                most[0] = max(most[0], sum(each.memory_full_info().pss for each in family))
            except psutil.Error:
                continue
            time.sleep(0.2)

    threading.Thread(target=watch, daemon=True).start()
    began = time.perf_counter()
    data = Labels(source)
    opened = time.perf_counter()
    rows = sum(len(batch["cost"]) for batch in DataLoader(data, 256, True, num_workers=2))
    print(
        f"{rows:,} rows: opened in {opened - began:.0f} s, shuffled epoch "
        f"{time.perf_counter() - opened:.0f} s, at most {most[0] / 1e9:.2f} GB"
    )


if __name__ == "__main__":
    if sys.argv[1] == "labels":
        labels(sys.argv[2])
    else:
        use_one_core()
        for each in ("case30", "case118", "pglib_opf_case500_goc"):
            optimum(each)
