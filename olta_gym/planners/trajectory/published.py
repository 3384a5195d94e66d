"""The planners `icem`, `mppi` and `ilqg`: each is one published optimiser, with a fixed horizon."""

from olta_gym.actions import ActionBox
from olta_gym.model import World
from olta_gym.planners.settings import Settings, in_force
from olta_gym.planners.trajectory.optimisers import icem, ilqg, mppi
from olta_gym.planners.trajectory.planner import DEFAULTS, TrajectoryPlanner
from olta_gym.planners.trajectory.plans import Optimiser
from olta_gym.planners.trajectory.search import Search
from olta_gym.planners.trajectory.stopping import Progress


class _SamplingPlanner(TrajectoryPlanner):
    """A search is a fixed number of iterations, which share the calls. `exploration` is the spread of the samples."""

    iterations: int

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        if not settings.exploration:
            raise ValueError(f"exploration is the spread of {settings.planner}'s samples, and must be above 0")
        return super().adjust(settings, world)

    @property
    def samples_for_a_search(self) -> int:
        """The rollouts that the budget and `max_calls` allow, less two of the plan itself."""
        self.horizon.update(self.calls_for_a_decision, 0, None)
        calls = min(self._budget, self.settings.max_calls or self._budget)
        return max(calls // self.horizon.short - 2, 1)

    def begin_search(self, search: Search, effort: float) -> None:
        super().begin_search(search, 1.0)
        self._last_turn = search.schedule.turns + self.iterations

    def is_search_over(self, search: Search, progress: Progress) -> bool:
        return search.schedule.turns >= self._last_turn


class ICEMPlanner(_SamplingPlanner):
    """The improved cross-entropy method, with three generations in a search."""

    traits = TrajectoryPlanner.traits._replace(defaults={**DEFAULTS, "exploration": icem.SPREAD})
    iterations = icem.ITERATIONS

    def make_optimisers(self) -> list[Optimiser]:
        population = icem.ICEM.population_for(self.samples_for_a_search)
        return [icem.ICEM(population, self.rng, in_force(self.settings.exploration))]


class MPPIPlanner(_SamplingPlanner):
    """Model predictive path integral control, with one update in a search."""

    traits = TrajectoryPlanner.traits._replace(
        defaults={**DEFAULTS, "exploration": mppi.SPREAD, "temperature": mppi.TEMPERATURE}
    )
    iterations = 1

    def make_optimisers(self) -> list[Optimiser]:
        spread = in_force(self.settings.exploration)
        return [mppi.MPPI(self.samples_for_a_search, self.rng, spread, in_force(self.settings.temperature))]


class ILQGPlanner(TrajectoryPlanner):
    """Iterative LQG, which goes on until it converges."""

    @classmethod
    def adjust(cls, settings: Settings, world: World) -> Settings:
        assert isinstance(world.actions, ActionBox)
        if (axes := len(world.actions.low)) > ilqg.MOST_AXES:
            raise ValueError(f"ilqg takes at most {ilqg.MOST_AXES} action axes, got {axes}; use cem or icem")
        return super().adjust(settings, world)

    def make_optimisers(self) -> list[Optimiser]:
        return [ilqg.ILQG(self.experience, self.rng)]
