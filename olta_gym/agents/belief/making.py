"""Which sources of the state an agent's settings call for."""

from collections.abc import Callable

from olta_gym.adapters.link import Link
from olta_gym.adapters.twin.detached import DetachedLink
from olta_gym.adapters.twin.link import TwinLink
from olta_gym.agents.belief.bootstrap import BootstrapFilter
from olta_gym.agents.belief.copies import CopyFilter
from olta_gym.agents.belief.measured import MeasuredCopy
from olta_gym.agents.belief.scenarios import Scenarios
from olta_gym.agents.belief.source import StateSource
from olta_gym.planners.account import Account
from olta_gym.planners.settings import Settings
from olta_gym.planners.simulation import Simulation


def make_sources(
    link: Link, simulation: Simulation, account: Account, settings: Settings, prior: Callable[..., object] | None
) -> list[StateSource]:
    """Return them in the order in which each hands its state to the next. They are none where the state is seen."""
    if link.world.sensor:
        return [BootstrapFilter(simulation, account, prior)]
    sources: list[StateSource] = []
    if isinstance(link, DetachedLink):
        if settings.set_state is None:
            if settings.planner != "pomcp":  # it goes by the observations
                link.compare_states_by_their_numbers()
            return [CopyFilter(link, simulation, account, settings.resample)]
        sources.append(MeasuredCopy(link, simulation, settings.set_state))
    if isinstance(link, TwinLink) and settings.resample:
        sources.append(Scenarios(link.world, simulation, settings.resample))
    return sources
