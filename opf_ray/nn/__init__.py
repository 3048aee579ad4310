"""Labels, physics and the optimum for any torch model.

Tensors are rows x columns, in the units that the columns' names end with.
"""

from opf_ray.common.errors import require

require("torch")

from opf_ray.nn.labels import Labels  # noqa: E402
from opf_ray.nn.optimum import Optimum  # noqa: E402
from opf_ray.nn.physics import Physics  # noqa: E402

__all__ = ["Labels", "Optimum", "Physics"]
