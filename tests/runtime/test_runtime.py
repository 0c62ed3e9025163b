"""The batch driver and the resumable map, on work that has nothing to do with matchings."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxja.runtime.batching import Width, with_batching_rule
from jaxja.runtime.clock import running_clock
from jaxja.runtime.jobs import Execution, Method, resumable_map

pytestmark = pytest.mark.quick

HERE = Execution("counting", False, None, None)


def counted_down(start, step, width, seen=None):
    """The number of steps from ``start`` to 0 or below."""

    def work(run, state, step):
        if seen is not None:
            jax.debug.callback(seen.append, state[0])
        return state[0] - step, state[1] + 1

    def drive(run, start, step):
        def advance(state):
            return run.when(jnp.maximum(state[0], 0), work, state, step)

        return run.loop(lambda state: state[0] > 0, advance, (start, 0 * start))[1]

    return with_batching_rule(drive, width, start, step)


@pytest.mark.parametrize("width", [Width(1, 1), Width(8, 20), Width(8, 1000)])
def test_any_nesting_of_vmap_gives_each_member_its_own_result(width):
    starts, steps = np.random.default_rng(0).integers(1, 30, (2, 3, 7))

    def count(start, step):
        return counted_down(start, step, width)

    table = jax.vmap(jax.vmap(count, (None, 0)), (0, None))(starts[0], steps[0])
    assert (table == -(-starts[0][:, None] // steps[0])).all()
    assert (jax.vmap(jax.vmap(count), 1)(starts, steps) == -(-starts // steps).T).all()
    assert (jax.vmap(jax.vmap(count, (0, None)), (0, None))(starts, 2) == -(-starts // 2)).all()
    assert jax.vmap(count)(starts[0, :0], steps[0, :0]).shape == (0,)


def test_no_member_works_for_a_slower_one():
    starts, seen = np.array([50] + [1] * 127), []
    found = jax.vmap(lambda start: counted_down(start, 1, Width(8, 128), seen))(starts)
    jax.effects_barrier()
    assert (found == starts).all() and starts.sum() <= len(seen) <= 128 + 49 * 8


def test_a_map_saves_as_it_goes_and_resumes():
    saved = {}

    def squares(values, cache):
        if 13 in values and not saved.get("mended"):
            raise ValueError("unlucky")
        return [value**2 for value in values]

    def evens(values, cache):
        return [None if value % 2 else value**2 for value in values]

    arguments = [Method(evens, lambda keys: [keys]), Method(squares)], range(20), int
    with pytest.raises(ValueError, match="unlucky"):
        resumable_map(*arguments, {}, saved.update, HERE)
    assert set(range(0, 20, 2)) <= set(saved) and 13 not in saved
    missing, saved["mended"] = 20 - len(saved), True
    found = resumable_map(*arguments, dict(saved), saved.update, HERE)
    assert found == ({key: key**2 for key in range(20)}, missing)


def test_jobs_stop_once_the_map_is_given_up():
    started, stopped = threading.Event(), threading.Event()

    def work(values, cache):
        if values == [0]:
            started.wait(60)
            raise KeyboardInterrupt
        with running_clock(60) as clock:
            started.set()
            while not clock.stop():
                stopped.wait(0.01)
            if clock.remaining > 0:
                stopped.set()
        return values

    with pytest.raises(KeyboardInterrupt):
        resumable_map([Method(work)], [0, 1], int, {}, print, HERE)
    assert stopped.wait(60)
