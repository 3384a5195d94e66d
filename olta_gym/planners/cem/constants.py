"""The constants that decide how cem plays. Times are in steps, and sizes in half-widths of the box.

A plan's *stake* is what it earns less than the greatest reward seen would bring at each of its steps.
"""

# How far it looks
#: The usual horizon: with 30 a swing-up settles for a worse way, and a cheetah runs a third slower at 100 Hz, though
#: faster at 20. And how far rhythms are tried, which shows a pendulum's swing at 100 Hz.
HORIZON, LONGEST_HORIZON = 40, 240
#: For each action axis. Fewer miss a resonance.
RHYTHMS = 16
#: For which a run that is still going is taken to earn the usual reward, or a plan would happily fall at its end.
AFTERLIFE = 100

# How long it searches
#: Of a search at the usual horizon, for each action axis up to the most. A longer horizon gets as many runs.
CALLS_FOR_AN_AXIS, MOST_AXES = 2400, 8
#: Times the calls: for a search with no sound plan to start from, and for a batched model, whose rows are cheap.
EXTRA_EFFORT = 4
#: A search ends when this share of its runs has brought no notable gain.
PATIENCE = 0.25
#: In stakes: the gain that is worth searching for, and the loss that is worth a new search.
NOTABLE, SLACK = 0.01, 0.05
#: Of the episode's greatest. Without it a plan that is nearly perfect would be refined without end. With ten times
#: as much, a pendulum at rest may go on chattering.
LEAST_STAKE = 0.005
#: Of a plan, before it is extended. Seven steps in eight are then free.
PLAYED_SHARE = 1 / 5
#: Fresh samples of the noise on which a narrow winner must win again, so that luck is not kept.
REMATCHES = 3

# What it samples
#: Of the actions that an episode's first search holds throughout. Near a bound, flows and orders often balance.
LEVELS = (-1.0, -0.9, -0.75, -0.5, 0.5, 0.75, 0.9, 1.0)
#: Of a search's runs: for generations, or for rhythms. The rest polish the winner.
WIDE_SHARE = 0.8
#: Of the first generation, beyond the size of the plan's own actions; and the share that the next is fitted to.
SPREAD, ELITES = 0.5, 0.15
#: Of a change to the plan, and its knots, with their chances before any has paid. Tiny sizes serve generous bounds.
SIZES = {1.5: 3, 0.7: 3, 0.3: 2, 0.1: 1, 0.03: 0.5, 0.006: 0.3, 0.001: 0.2, 0.0001: 0.1}
KNOTS = {0.5: 1, 2: 2, 4: 3, 8: 2, 16: 1, 32: 1}
#: The draws after which a gain counts half, in the choice of what to try.
MEMORY = 300

# How it refines
#: Of the steps that the slopes propose, from bold to cautious. The last also shapes the feedback.
DAMPINGS = (0.003, 0.03, 0.3)
#: That the slopes are fitted to. The fit's cost grows with their fourth power.
MOST_FEATURES = 24
#: Of the reward, where staying alive is all that pays: what a run loses by moving. What is at rest cannot fall.
UNREST = 0.01
#: Of a regulator: the shares of a feature's change that its fit may leave unexplained, and what a full action costs.
MISFITS, EFFORTS = (0.02, 0.2), (0.3, 10.0)
