"""A selector with a memory: it spreads a vehicle's spending over the sensors.

python -m experiments.run degrade_gps --fast --selector examples/fair_share.py:FairShare
"""

import math
from collections import defaultdict


class FairShare:
    """Buys until the level is met, first from whoever has earned least in the last `memory` seconds."""

    def __init__(self, context, memory=2.0, budget=math.inf):
        self.context, self.memory, self.budget = context, memory, budget
        self.earned, self.time = defaultdict(float), 0.0

    def __call__(self, problem):
        for name in self.earned:
            self.earned[name] *= math.exp((self.time - problem.time) / self.memory)
        self.time = problem.time
        shuffled = self.context.random.permutation(len(problem.names))  # breaks ties, alike for one seed
        bought, spent = [], 0.0
        for index in sorted(shuffled, key=lambda index: self.earned[problem.names[index]]):
            if not problem.meets(problem.mask(bought)) and spent + problem.costs[index] <= self.budget:
                bought.append(index)
                spent += problem.costs[index]
                self.earned[problem.names[index]] += problem.costs[index]
        self.context.record(spent=spent, sensors=len(bought))
        return bought
