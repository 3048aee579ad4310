"""`model.safetensors`: the weights, the scaling and the grid, which is all that solving needs."""

import hashlib
import json
from typing import Any

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from opf_ray.common.arrays import flatten, unflatten
from opf_ray.common.errors import InputError, require
from opf_ray.common.folder import Folder, Location
from opf_ray.grid import Grid
from opf_ray.inference.model import Model
from opf_ray.learning.factories import Factory
from opf_ray.storage.migration import migrated
from opf_ray.storage.versions import stamp, unstamp

MODEL = "model.safetensors"
KEY = "opf_ray"
COMPLEX = ":complex"  # safetensors has no complex128, so such an array is stored as pairs


def write_model(folder: Folder, grid: Grid, model: Model, name: str = MODEL) -> None:
    tensors, values = {}, {}
    for path, leaf in (flatten(grid, "grid.") | flatten(model, "model.")).items():
        if not isinstance(leaf, np.ndarray):
            values[path] = leaf
        elif leaf.dtype.kind == "c":
            tensors[path + COMPLEX] = np.ascontiguousarray(leaf).view(np.float64)
        else:
            tensors[path] = np.ascontiguousarray(leaf)
    header = stamp("model", values=values, checksum=_checksum(tensors, values))
    folder.write(name, save(tensors, {KEY: header}))


def read_model(folder: Folder, name: str = MODEL) -> tuple[Grid, Model]:
    content, where = folder.read(name), folder / name
    try:
        tensors = load(content)
        metadata = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    except (SafetensorError, ValueError, KeyError, TypeError):
        raise InputError(f"{where} is not an opf-ray model, or is cut short") from None
    header = unstamp((metadata.get("__metadata__") or {}).get(KEY), "model", where)
    # The compiled kernels trust every index in the file.
    if header.get("checksum") != _checksum(tensors, header.get("values")):
        raise InputError(f"{where} is damaged: its checksum does not match")
    leaves = header["values"]
    for path, tensor in tensors.items():
        leaves[path.removesuffix(COMPLEX)] = tensor.view(complex) if COMPLEX in path else tensor
    leaves = migrated(leaves, header["format"])
    return unflatten(Grid, leaves, "grid."), unflatten(Model, leaves, "model.")


def find_model(location: Location) -> tuple[Grid, Model]:
    """From a run folder or from the model file itself."""
    parent, name = Folder.of_file(location)
    if not parent.has(name):
        raise InputError(f"{parent / name}: no such run folder or model file{parent.likely(name)}")
    if not parent.is_folder(name):
        return read_model(parent, name)
    if not (parent / name).has(MODEL):
        raise InputError(
            f"{parent / name} holds no {MODEL}; continue an unfinished run with --resume"
        )
    return read_model(parent / name)


def runnable(grid: Grid, model: Model, network: Any, where: object) -> Model:
    """`network` is the user's factory. The name that a file holds is never run."""
    if model.user_network is None:
        if network is not None:
            raise InputError(f"{where} was trained without --network, so it takes none")
        return model
    if network is None:
        raise InputError(
            f"{where} was trained with the network {model.user_network.name}; "
            "a run holds no code, so give it again with --network"
        )
    require("torch")
    from opf_ray.learning.architecture import with_factory

    return with_factory(grid, model, Factory.of(network))


def _checksum(tensors: dict[str, np.ndarray], values: Any) -> str:
    digest = hashlib.sha256(json.dumps(values, sort_keys=True).encode())
    for path, tensor in sorted(tensors.items()):
        digest.update(f"{path}{tensor.dtype}{tensor.shape}".encode() + tensor.tobytes())
    return digest.hexdigest()
