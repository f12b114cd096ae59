"""A seeded cohort with delayed entry and two causes."""

import numpy as np
import pandas as pd

CAUSES = {"time": "time", "event": "status", "censored": 0}
DELAYED = {**CAUSES, "entry": "entry"}


def registry(n=300, seed=0, digits=None, delayed=True):
    """The causes' hazards are 0.3 exp(0.7 x) and 0.2 exp(-0.5 x + 0.4 z); ``digits`` makes ties."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=n), rng.integers(0, 2, n)
    entry = delayed * rng.uniform(0, 2, n) * (rng.random(n) < 0.7)
    rates = [np.full(n, 0.2), 0.3 * np.exp(0.7 * x), 0.2 * np.exp(-0.5 * x + 0.4 * z)]
    waits = rng.exponential(1 / np.array(rates))
    time = entry + waits.min(axis=0)
    if digits is not None:
        entry, time = (
            np.floor(entry * 10**digits) / 10**digits,
            np.ceil(time * 10**digits) / 10**digits,
        )
    return pd.DataFrame(
        {"x": x, "z": z, "entry": entry, "time": time, "status": waits.argmin(axis=0)}
    )


def split_at(data, cut):
    """Give each subject followed across ``cut`` two start-stop rows."""
    data = data.assign(id=np.arange(len(data)))
    across = (data["entry"] < cut) & (data["time"] > cut)
    first = data[across].assign(time=cut, status=0)
    rest = data.assign(entry=data["entry"].mask(across, cut))
    return pd.concat([first, rest]).sort_values(["id", "time"], ignore_index=True)
