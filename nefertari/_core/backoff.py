"""Exponential back-off, for every retry loop."""

import random


def backoff_delay(attempt: int, first: float, longest: float, jitter: float = 0.0) -> float:
    """Seconds to wait after `attempt` earlier retries: `first`, doubling up to `longest`.

    `jitter` is the largest share that is taken off at random, so that callers who collided once
    do not collide again.
    """
    delay = min(first * 2.0 ** min(attempt, 64), longest)
    return delay * random.uniform(1 - jitter, 1)
