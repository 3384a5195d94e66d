"""OLTA over cem beside pytorch-mppi and pytorch-icem, on the same batched NumPy models. `make bench-peers` runs it.

Each peer's settings are searched on other seeds, and then played at a few sizes. It draws out/peers.png.
"""

import functools
import warnings
from pathlib import Path

import numpy as np
import torch
from pytorch_icem.icem import iCEM
from pytorch_mppi import MPPI
from tasks import TASKS, Metered, episode
from timing import table

from olta_gym import OLTA, Model
from olta_gym.experiments.estimates import mean
from olta_gym.experiments.figures import COLOURS, drawing, log_scale

TUNING_SEEDS, SEEDS = range(6), range(9000, 9018)


class Shared:
    """The peers ask for states and costs apart. One call of the model answers both."""

    def __init__(self, step):
        self.step, self.costs = step, []

    def dynamics(self, states, actions):
        states, rewards, _ = self.step(states.numpy(), actions.numpy(), None)
        self.costs.append(torch.from_numpy(-rewards))
        return torch.from_numpy(states)

    def last_cost(self, states, actions):
        return self.costs.pop()

    def summed_costs(self, states, actions):
        costs, self.costs = self.costs, []
        return torch.stack(costs).sum(dim=0)


def mppi(task, step, samples, horizon, spread, temperature):
    model, most = Shared(step), torch.tensor(task.actions.high)
    peer = MPPI(
        model.dynamics,
        model.last_cost,
        len(task.low),
        torch.diag((spread * most) ** 2),
        num_samples=samples,
        horizon=horizon,
        lambda_=temperature,
        u_min=-most,
        u_max=most,
    )
    return lambda state: peer.command(torch.from_numpy(state)).numpy()


def icem(task, step, samples, horizon, spread, colour):
    model, sigma = Shared(step), spread * torch.tensor(task.actions.high)
    sizes = {"num_samples": samples // 2, "num_elites": max(samples // 20, 3), "warmup_iters": 10, "online_iters": 2}
    peer = iCEM(
        model.dynamics, model.summed_costs, len(task.low), 1, sigma, horizon=horizon, noise_beta=colour, **sizes
    )
    return lambda state: peer.command(torch.from_numpy(state)).numpy()


def olta(task, step, **settings):
    return OLTA(
        Model(step, task.actions, batched=True), planner="cem", seed=int(torch.randint(2**31, ())), **settings
    ).act


def ours_alone(planner, task, step, samples, horizon, spread, **settings):
    """Our version of a peer's algorithm, with a search at every step and as many rollouts."""
    model = Model(step, task.actions, batched=True)
    settings |= {"horizon": horizon, "exploration": spread, "budget": (samples + 2) * horizon, "discount": 1.0}
    return OLTA(model, "periodic:1", planner=planner, seed=int(torch.randint(2**31, ())), **settings).act


def agreement():
    """Our `mppi` and `icem` beside the peers at equal settings. For iCEM those are the paper's."""

    def their_icem(task, step, samples, horizon, spread):
        model = Shared(step)
        sizes = {"num_samples": samples // 3, "num_elites": 10, "warmup_iters": 3, "online_iters": 3}
        sigma = spread * torch.tensor(task.actions.high)
        peer = iCEM(
            model.dynamics,
            model.summed_costs,
            len(task.low),
            1,
            sigma,
            horizon=horizon,
            alpha=0.1,
            noise_beta=2.0,
            **sizes,
        )
        return lambda state: peer.command(torch.from_numpy(state)).numpy()

    shared = {"samples": 150, "horizon": 30, "spread": 0.5}
    rows = [["task", "algorithm", "the peer's return", "ours", "ours less the peer's", "÷ its model calls"]]
    for title, task in TASKS.items():
        for name, peer, settings in [("mppi", mppi, {**shared, "temperature": 1.0}), ("icem", their_icem, shared)]:
            theirs, ours = (
                np.array([measure(task, make, settings, seed) for seed in SEEDS])
                for make in (peer, functools.partial(ours_alone, name))
            )
            means = [f"{one[:, 0].mean():.1f}" for one in (theirs, ours)]
            rows.append([title, name, *means, mean(ours[:, 0] - theirs[:, 0]), ours[:, 1].sum() / theirs[:, 1].sum()])
    table(f"at equal settings, {len(SEEDS)} episodes", rows)


def measure(task, make, settings, seed):
    """The return, the model calls and the seconds of one episode."""
    torch.manual_seed(seed)
    step = Metered(task.step)
    total, seconds = episode(task, make(task, step, **settings), seed)
    return total, step.calls, seconds


def tuned(task, make, samples):
    """The best of each setting in turn."""
    choices = {"horizon": [20, 15, 30, 45], "spread": [0.5, 0.25, 1.0, 2.0]}
    choices |= {"temperature": [1.0, 0.1, 0.01]} if make is mppi else {"colour": [2.0, 1.0, 3.0]}
    best, scores = {name: values[0] for name, values in choices.items()}, {}

    def score(settings):
        if (key := tuple(settings.values())) not in scores:
            scores[key] = sum(measure(task, make, {"samples": samples, **settings}, seed)[0] for seed in TUNING_SEEDS)
        return scores[key]

    for name in choices:
        best = max(({**best, name: value} for value in choices[name]), key=score)
    return best


def main():
    with drawing(Path("out/peers"), (9, 3.2 * len(TASKS))) as figure:
        for (title, task), panels in zip(TASKS.items(), figure.subplots(len(TASKS), 2, sharey="row"), strict=True):
            entries = [("OLTA", olta, settings) for settings in ({"budget": 3000}, {}, {"budget": 30_000})]
            for name, make in [("pytorch-mppi", mppi), ("pytorch-icem", icem)]:
                best = tuned(task, make, 100)
                entries += [(name, make, {"samples": samples, **best}) for samples in (12, 40, 150)]
            measure(task, olta, {}, 0)  # compiles
            results = np.array([[measure(task, *entry[1:], seed) for entry in entries] for seed in SEEDS])
            rows = [["planner", "settings", "return", "less the default OLTA's", "model calls", "seconds"]]
            for (name, _, settings), (totals, calls, seconds) in zip(entries, results.transpose(1, 2, 0), strict=True):
                told = ", ".join(f"{key}={value}" for key, value in settings.items()) or "default"
                gap = mean(totals - results[:, 1, 0])
                rows.append([name, told, f"{totals.mean():.1f}", gap, f"{calls.mean():,.0f}", seconds.mean()])
            table(f"{title}, {len(SEEDS)} episodes", rows)
            draw(title, panels, [name for name, *_ in entries], results.mean(axis=0))
        figure.axes[0].legend()


def draw(title, panels, names, means):
    for axes, column, label in zip(panels, (1, 2), ("model calls", "seconds"), strict=True):
        for name, colour, marker in zip(dict.fromkeys(names), COLOURS, "os^", strict=False):
            own = means[np.array(names) == name]
            axes.plot(own[:, column], own[:, 0], color=colour, marker=marker, label=name)
        axes.set(title=title, xlabel=f"{label} for an episode", ylabel="return")
        log_scale(axes, "x")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "To copy construct")
    torch.set_num_threads(1)
    Path("out").mkdir(exist_ok=True)
    agreement()
    main()
