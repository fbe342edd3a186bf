"""States that are written while the steps go on."""

import errno
import os
import threading

import numpy as np
import pytest
from support import assert_same_results, from_case, saved_step, write_case

import dist2shoc as ds
from dist2shoc.io import state_saver, state_writer

EVERY = "output.checkpoint_every=0.5", "output.snapshot_every=0.5"


@pytest.fixture
def held_writes(monkeypatch):
    """An event. Until it is set, no write on a thread gets to its field."""
    released, write = threading.Event(), state_writer._write_at_offsets

    def held(*arguments):
        assert threading.current_thread() is threading.main_thread() or released.wait(60)
        write(*arguments)

    monkeypatch.setattr(state_writer, "_write_at_offsets", held)
    yield released
    released.set()


def test_steps_go_on_during_a_write_and_change_nothing_in_it(backend, here, held_writes, monkeypatch):
    seen = []

    def look(simulation):
        seen.append(sorted(path.name for path in (here / "out").glob("snapshots/psi*")))
        if simulation.step == 40:
            held_writes.set()

    from_case(write_case(here), *EVERY, backend=backend).run(out="out", callbacks=look)
    assert seen[:5] == [[]] * 5
    monkeypatch.setattr(state_saver, "has_spare_memory", lambda world, size: False)
    held_writes.clear()
    from_case(write_case(here), *EVERY, backend=backend).run(out="at-once")
    assert_same_results(here / "out", here / "at-once")
    previous = (ds.load(here / name / "checkpoint.previous.h5").states[0] for name in ("out", "at-once"))
    assert np.array_equal(*previous)


def test_a_failed_write_stops_the_run_with_its_cause(here, monkeypatch):
    def failing(path, *arguments):
        if path.name.startswith(".checkpoint") and (here / "out/checkpoint.h5").exists():
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        write(path, *arguments)

    write = state_writer._write_at_offsets
    monkeypatch.setattr(state_writer, "_write_at_offsets", failing)
    simulation = from_case(write_case(here), "output.checkpoint_every=0.1", backend="numpy")
    with pytest.raises(ds.InputError, match=r"cannot write .*checkpoint\.h5: Input/output error"):
        simulation.run(out="out")
    assert simulation.step <= 30 and saved_step(here / "out") == 10
    assert not list(here.rglob(".*.partial"))


def test_a_run_that_fails_completes_the_write_that_it_had_begun(here, held_writes):
    def fail(simulation):
        if simulation.step == 60:
            threading.Timer(0.05, held_writes.set).start()
            raise KeyError("the script's own")

    with pytest.raises(KeyError):
        from_case(write_case(here), backend="numpy").run(
            output=ds.Output(0.1, checkpoint_every=0.5), out="out", callbacks=fail
        )
    assert saved_step(here / "out") == 50
