"""A load forecaster that is trained on what its errors cost, through the optimal dispatch.

Units are dispatched for the forecast. What they then give too little is bought dearly, and a
surplus fetches little. So the best forecast is not the most accurate one.
"""

import torch
from torch import Tensor, nn

from opf_ray.nn import Optimum, Physics

SHORT_PRICE, SURPLUS_PRICE = 20.0, 2.0  # for each MWh; units cost about 3.5


def hours(count: int) -> tuple[Tensor, Tensor]:
    """Made-up weather, and the load that follows it, as a share of the nominal one."""
    weather = torch.randn(count, 2)
    return weather, 0.8 + weather @ torch.tensor([0.04, -0.02]) + 0.03 * torch.randn(count)


class Market:
    def __init__(self, grid: str) -> None:
        self.optimum, self.physics = Optimum(grid), Physics(grid)
        columns = self.optimum.dispatch_columns
        self.powers = [k for k, name in enumerate(columns) if name.endswith("_p_mw")]

    def dispatch(self, scale: Tensor) -> Tensor:
        return self.optimum(scale[:, None] * self.optimum.nominal_inputs)

    def cost(self, forecast: Tensor, actual: Tensor) -> Tensor:
        """The mean, over the hours that have a solution."""
        planned, needed = self.dispatch(forecast), self.dispatch(actual)
        short = (needed - planned)[:, self.powers].sum(1)
        balancing = torch.maximum(SHORT_PRICE * short, SURPLUS_PRICE * short)
        return (self.physics.cost(planned) + balancing).nanmean()


def trained(market: Market | None, steps: int) -> nn.Module:
    """Without a market, on the squared error."""
    forecaster = nn.Sequential(nn.Linear(2, 1), nn.Flatten(0))
    nn.init.zeros_(forecaster[0].weight)
    nn.init.constant_(forecaster[0].bias, 0.8)
    optimiser = torch.optim.Adam(forecaster.parameters(), 3e-3)
    for _ in range(steps):
        weather, actual = hours(64)
        forecast = forecaster(weather)
        loss = market.cost(forecast, actual) if market else (forecast - actual).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return forecaster


@torch.no_grad()
def judged(market: Market, forecaster: nn.Module, weather: Tensor, actual: Tensor) -> float:
    """What its errors add to the cost of an hour."""
    return float(market.cost(forecaster(weather), actual) - market.cost(actual, actual))


def main(steps: int = 100) -> dict[str, float]:
    torch.manual_seed(0)
    market, unseen = Market("case30"), hours(1000)
    forecasters = {"squared error": trained(None, steps), "cost": trained(market, steps)}
    return {name: judged(market, each, *unseen) for name, each in forecasters.items()}


if __name__ == "__main__":
    for name, cost in main().items():
        print(f"trained on the {name}: its errors cost {cost:.1f} an hour")
