"""Which scenes, and which chunk of each, every step trains on. It all follows from the seed and the step."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from diffaec.training.recipe import Recipe


class Draw(NamedTuple):
    """Scenes that are mixed together."""

    key: tuple[int, ...]  # added to the seed
    slots: tuple[int, ...]  # one for each scene


class Schedule:
    """Each slot plays one scene after another, and keeps the canceller's state between its chunks.

    In a round, every slot is one chunk further. Without a pool the slots are the batch's rows, so a round is one
    step. With one, a round deals the slots out to its steps in a new order, and no scene comes twice running.
    The slots are staggered, so that every step sees cold starts, converged filters and path changes alike.
    Endless slots go on into the next scene with their state, so that the network also meets long calls.
    """

    def __init__(self, recipe: Recipe, seed: Sequence[int]) -> None:
        self._recipe, self._seed, slots = recipe, seed, recipe.slots
        self._period, self._steps_in_round = recipe.scene_chunks * recipe.repeats, slots // recipe.batch
        self._phases = np.arange(slots) * self._period // slots
        endless = min(recipe.endless_rows, slots // 2)  # some must start cold
        self._is_endless = np.isin(np.arange(slots), [row * slots // endless for row in range(endless)])

    def slots(self, step: int) -> np.ndarray:
        """Of the batch's rows."""
        recipe, (this_round, turn) = self._recipe, divmod(step, self._steps_in_round)
        if not recipe.pool:
            return np.arange(recipe.batch)
        order = np.random.default_rng([*self._seed, this_round, 0, 2]).permutation(recipe.slots)
        return order[turn * recipe.batch : (turn + 1) * recipe.batch]

    def _starts(self, this_round: int) -> np.ndarray:
        """The round in which each slot's present scene began."""
        return np.maximum(0, this_round - (this_round + self._phases) % self._period)

    def positions(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Which chunk of its scene each row plays, and whether it starts cold."""
        this_round, slots = step // self._steps_in_round, self.slots(step)
        # A pool starts all at once, so its slots' first passes are cut short to spread their later cold starts.
        began = np.maximum(0, this_round - (this_round + self._phases[slots]) % self._recipe.scene_chunks)
        return this_round - began, (began == this_round) & ~self._is_endless[slots]

    def draws(self, step: int, first_step: int) -> list[Draw]:
        """Those that a step is the first to need, in a run that began or resumed at `first_step`."""
        this_round = step // self._steps_in_round
        starts, slots = self._starts(this_round), self.slots(step)
        earlier = range(max(first_step, step - 2 * self._steps_in_round), step)
        met = np.concatenate([[], *map(self.slots, earlier)]) if earlier.start == first_step else slots
        new = slots[(starts[slots] == this_round) | ~np.isin(slots, met)]
        if self._recipe.pool:
            return [Draw((int(starts[slot]), int(slot), 1), (int(slot),)) for slot in new]
        return [
            Draw((start,), tuple(np.flatnonzero(self._starts(start) == start).tolist()))
            for start in sorted(set(starts[new].tolist()))
        ]

    def is_playing(self, draw: Draw, step: int) -> np.ndarray:
        """Whether each slot of a draw still has that scene."""
        return self._starts(step // self._steps_in_round)[list(draw.slots)] == draw.key[0]

    def all_draws(self, first_step: int) -> Iterator[Draw]:
        step = first_step
        while True:
            yield from self.draws(step, first_step)
            step += 1
