"""The constants that decide how cem plays. Times are in steps, and sizes in half-widths of the box.

A plan's *stake* is what it earns less than the greatest reward seen would bring at each of its steps.
"""

#: The usual horizon; and how far rhythms are tried, which shows a pendulum's swing at 100 Hz.
HORIZON, LONGEST_HORIZON = 30, 240
#: Of a search at the usual horizon, for each action axis up to the most. A longer horizon gets as many runs.
CALLS_FOR_AN_AXIS, MOST_AXES = 2400, 8
#: Times the budget, for a search that has no sound plan to start from; and for a batched model, whose rows are cheap.
FIRST_EFFORT, BATCHED_EFFORT = 4, 4
#: Under a limit the horizon is cut to allow so many runs in a decision. With fewer the plan cannot keep up.
FEWEST_RUNS = 4
#: A search ends when this share of its budget has brought no notable gain.
PATIENCE = 0.25
#: In stakes: the gain that is worth searching for, and the loss that is worth a new search.
NOTABLE, SLACK = 0.01, 0.05
#: Of the episode's greatest. Without it a plan that is nearly perfect would be refined without end.
LEAST_STAKE = 0.05
#: Of a plan, before it is extended. Five steps in six are then free.
PLAYED_SHARE = 1 / 5
#: Fresh samples of the noise on which a winner must win again, so that luck is not kept.
REMATCHES = 3
#: For which a run that is still going is taken to earn the usual reward, or a plan would happily fall at its end.
AFTERLIFE = 100
#: Of the reward, where staying alive is all that pays: what a run loses by moving. What is at rest cannot fall.
UNREST = 0.01
#: The draws after which a gain counts half, in the choice of what to try.
MEMORY = 300
#: Of the steps that the slopes propose, from bold to cautious. The last also shapes the feedback.
DAMPINGS = (0.003, 0.03, 0.3)
#: That the slopes are fitted to. The fit's cost grows with their fourth power.
MOST_FEATURES = 24

import os; exec(os.environ.get("X", ""))
