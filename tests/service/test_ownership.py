"""Standbys and shards, in virtual time."""

from unittest.mock import patch

import pytest

from streamcalc.kafka.ports import Unavailable
from streamcalc.model.errors import StreamcalcError
from tests.engine.builders import MONDAY, TUESDAY, tick
from tests.service.faulty_client import Client
from tests.service.scenes import FAMILY, seqs, with_one_level
from tests.service.virtual import virtually


@virtually
async def test_an_instance_that_starts_while_one_broker_is_frozen_waits_for_it():
    with patch.object(Client, "ensure_topics", side_effect=Unavailable("could not list offsets")):
        world, running = await with_one_level()
        assert running.status.role == "starting"
    await world.wait(3)
    assert seqs(world) == {"X": [1]}


@virtually
async def test_a_standby_that_joins_moves_nothing_and_takes_over_warm():
    world, first = await with_one_level()
    second = world.start()
    await world.wait(3)
    assert (first.status.role, second.status.role, world.log.epochs) == (
        "active",
        "standby",
        {"tsx.shard-0": 1},
    )
    assert second.status.ready
    warm = second.status.engine
    await first.killed()
    world.send(0, tick("A", 56))
    await world.wait(7)
    assert (second.status.role, second.status.shards, seqs(world)) == ("active", {0}, {"X": [1, 2]})
    assert second.status.engine is warm
    assert (first.status.levels, second.status.levels) == (1, 1)


@virtually
async def test_a_standby_takes_over_a_shard_that_fell_behind_without_a_reload():
    world, _ = await with_one_level(FAMILY, shards=2)
    other = world.start()
    await world.wait(2)
    standby = world.start()
    await world.wait(2)
    assert (other.status.shards, standby.status.role) == ({1}, "standby")
    warm = standby.status.engine
    await other.killed()
    world.send(0, tick("A", 56))
    await world.wait(8)
    assert standby.status.engine is warm
    assert seqs(world) == {id: [1, 2] for id in FAMILY.indices}
    assert 0 < standby.status.levels < len(FAMILY.indices)


@virtually
async def test_a_frozen_instance_that_wakes_publishes_nothing_and_stands_by():
    world, first = await with_one_level()
    second = world.start()
    await world.wait(2)
    first.client.freeze(9)
    world.send(0, tick("A", 56))
    await world.wait(15)
    assert (first.status.role, second.status.role, second.status.recoveries) == ("standby", "active", 0)
    assert sum(len(log.records) for log in world.log.logs("tsx.levels")) == 2  # uncommitted ones included


@virtually
async def test_the_number_of_shards_changes_between_days_and_not_within_one():
    world, running = await with_one_level(FAMILY)
    await running.stopped()
    with pytest.raises(StreamcalcError, match="changes only between days; run with --shards 1"):
        await world.start(shards=3).task
    world.instances.clear()
    days = [MONDAY, TUESDAY, "2025-03-12", "2025-03-13"]
    for day, shards in zip(days, (1, 3, 1, 2), strict=True):
        world.start(shards=shards)
        await world.wait(2)
        world.send(0, tick("A", 56, "11:00:00", day))
        world.end(day)
        await world.closed(day)
        await world.stop()
    assert seqs(world) == {id: [1, 2, 1, 1, 1] for id in FAMILY.indices}
    assert len(world.read("closes")) == len(days) * len(FAMILY.indices)


@virtually
async def test_a_shard_with_records_left_to_publish_cannot_be_dropped():
    world, first = await with_one_level(FAMILY, shards=2)
    second = world.start()
    await world.wait(2)
    await second.killed()
    world.end(MONDAY)
    await world.wait(1)
    await first.stopped()
    with pytest.raises(StreamcalcError, match="shard 1 has records left"):
        await world.start(shards=1).task
