"""The four studies of Lecarpentier et al. (2018), at their settings."""

from olta_gym.experiments.study import Cell, baseline_cells, make_cells

_CRITERIA = ["plain", "sdm", "sdv", "sdsd", "rdv"]
_EPISODES = {"TrackDiscrete": 1000, "TrackContinuous": 1000, "PTSPDiscrete": 1000, "PTSPContinuous": 100}
_QUICK_EPISODES = {"TrackDiscrete": 1000, "TrackContinuous": 50, "PTSPDiscrete": 20, "PTSPContinuous": 6}
_WITH_BASELINES = (0.1, 0.3)
_ROLLOUT_EPISODES = 10


def paper_cells(quick: bool) -> list[Cell]:
    """With the baselines that the paper lacks, at two values of q, and with `rollout` on the tours."""
    missteps = [0, 0.1, 0.3] if quick else [step / 20 for step in range(11)]
    cells = []
    for env, count in (_QUICK_EPISODES if quick else _EPISODES).items():
        agents = ["oluct", *(f"olta-{name}" for name in _CRITERIA if name != "sdm" or "Discrete" in env)]
        for misstep in missteps:
            cells += make_cells(env, agents, count, {"misstep": misstep}, {})
            if misstep in _WITH_BASELINES:
                cells += baseline_cells(cells[-1])[1:]
        if env.startswith("PTSP") and not quick:  # it learns its policy anew in each episode, which takes a while
            cells += make_cells(env, ["olta"], _ROLLOUT_EPISODES, {"misstep": 0.1}, {"planner": "rollout"})
    return cells
