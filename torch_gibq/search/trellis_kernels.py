"""The compiled Viterbi search. It adds and compares in the order of the torch path, so both agree exactly."""

import numpy as np

from ..compiled import kernel


@kernel()
def viterbi(costs: np.ndarray, used: np.ndarray, arrivals: np.ndarray, path: np.ndarray) -> None:
    steps, states = costs.shape[1], arrivals.shape[0]
    ways = arrivals.astype(np.uint8)  # Unsigned indices need no check for wrapping around.
    took_second = np.empty((steps, states), np.uint8)
    totals = np.empty((2, states), np.float32)
    for row in range(costs.shape[0]):
        now = 0
        totals[now] = np.inf
        totals[now, 0] = 0
        for step in range(steps):
            if not used[row, step]:
                continue
            for state in range(states):
                first = totals[now, ways[state, 0, 0]] + costs[row, step, ways[state, 0, 1]]
                second = totals[now, ways[state, 1, 0]] + costs[row, step, ways[state, 1, 1]]
                took_second[step, state] = second < first
                totals[1 - now, state] = second if second < first else first
            now = 1 - now

        state = int(totals[now].argmin())
        for step in range(steps - 1, -1, -1):
            if used[row, step]:
                way = took_second[step, state]
                path[row, step] = arrivals[state, way, 1]
                state = arrivals[state, way, 0]
