PATIENTS_PER_PART: int

def device_count() -> int: ...
def cumulative_weights(
    ratios: int, offsets: int, patients: int, bound: float, weights: int, device: int, stream: int, /
) -> None: ...
def chain_score(
    patients: int,
    nodes: int,
    horizons: int,
    arrays: list[int],
    factor: int,
    stage: int,
    mass: int,
    parts: int,
    sums: int,
    device: int,
    stream: int,
    /,
) -> None: ...
def chain_influence(
    patients: int, nodes: int, horizons: int, arrays: list[int], factor: int, out: int, device: int, stream: int, /
) -> None: ...
