"""A network of your own on dltmle's ops: one pre-norm block learns the risk of an event by temporal differences."""

import torch
from torch import Tensor, nn

from dltmle import ops

PATIENTS, PERIODS, WIDTH = 2000, 4, 16
torch.manual_seed(0)

# Packed trajectories: one token for each period at risk, and nothing after an event.
frailty = torch.randn(PATIENTS, 1)
hazard = torch.sigmoid(frailty - 2)
events = torch.rand(PATIENTS, PERIODS) < hazard
at_risk = events.cumsum(1) - events.long() == 0
patient, period = at_risk.nonzero().unbind(1)
offsets = nn.functional.pad(at_risk.sum(1).cumsum(0), (1, 0))
# Frailty is recorded only at entry, so later tokens must attend to the first to know it.
kinds = (period > 0).long()
values = [frailty, torch.zeros(len(period) - PATIENTS, 1)]

# Each token's target is 1 at an event, 0 at the end, and otherwise the next token's own prediction.
token, goes_on = torch.arange(len(period)), ~events[at_risk] & (period < PERIODS - 1)
table = ops.HeadTable(
    token=token,
    column=0 * token,
    count=0 * token + 1,
    loss=0 * token + ops.BCE,
    weight=torch.full(token.shape, 1 / PATIENTS),
    constant=events[at_risk].float(),
    term_offsets=nn.functional.pad(goes_on.cumsum(0), (1, 0)),
    term_token=token[goes_on] + 1,
    term_column=0 * token[goes_on],
    term_coefficient=torch.ones(int(goes_on.sum())),
)


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.weights, self.biases = nn.Parameter(torch.randn(2, 1, 8)), nn.Parameter(torch.zeros(2, 8))
        self.kind_codes, self.time_codes = nn.Parameter(torch.randn(2, 4)), nn.Parameter(torch.randn(PERIODS, 4))
        self.qkv = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 3 * WIDTH))
        self.head = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.GELU(), nn.Linear(WIDTH, 1))

    def forward(self) -> Tensor:
        x = ops.embed(
            values, self.weights.unbind(), self.biases.unbind(), kinds, period, self.kind_codes, self.time_codes
        )
        q, k, v = self.qkv(x).view(-1, 3, 2, WIDTH // 2).unbind(1)
        logits: Tensor = self.head(x + ops.attention(q, k, v, offsets).flatten(1))
        return logits


network = Network()
optimizer = torch.optim.Adam(network.parameters(), 0.01)
for _ in range(150):
    optimizer.zero_grad()
    ops.td_loss(network(), table).backward()
    optimizer.step()

true_risk = 1 - (1 - hazard) ** PERIODS
error = (network()[offsets[:-1]].sigmoid() - true_risk).abs().mean().item()
print(
    f"Mean error in the risk at entry: {error:.3f}, against {(true_risk - true_risk.mean()).abs().mean():.3f} for a constant"
)
