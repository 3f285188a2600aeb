"""A few combinations in which every possible pair of values meets."""

import itertools
import random


def cover(axes, is_possible, seed=0):
    """Return dicts with one value for each axis. `is_possible` also judges incomplete ones."""
    rng = random.Random(seed)
    values = [(axis, value) for axis, own in axes.items() for value in own]
    pairs = [(a, b) for a, b in itertools.combinations(values, 2) if a[0] != b[0]]
    missing = {frozenset(pair) for pair in pairs}

    def complete(case):
        axis = next((axis for axis in axes if axis not in case), None)
        if axis is None:
            return case

        def new_pairs(value):
            return sum(frozenset([item, (axis, value)]) in missing for item in case.items())

        for value in sorted(rng.sample(list(axes[axis]), len(axes[axis])), key=new_pairs)[::-1]:
            if is_possible(longer := {**case, axis: value}) and (whole := complete(longer)):
                return whole
        return None

    cases = []
    for pair in pairs:
        if (
            frozenset(pair) in missing
            and is_possible(dict(pair))
            and (case := complete(dict(pair)))
        ):
            cases.append({axis: case[axis] for axis in axes})
            missing -= set(map(frozenset, itertools.combinations(case.items(), 2)))
    return cases
