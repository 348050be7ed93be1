"""Kills, stops and freezes instances and brokers."""

import asyncio
import itertools
import sys
import time
from collections import defaultdict
from contextlib import suppress
from random import Random

from benchmarks.failures.deployment import SEED
from benchmarks.results import note
from streamcalc.kafka.ports import Unavailable

PAST_TAKEOVER_S = 8


def is_active(service):
    return service.log.rfind("publishing shard") > service.log.rfind("standing by")


class Saboteur:
    """Instances and brokers suffer at the same time, but one of each at most."""

    def __init__(self, deployment, store, count):
        self.deployment, self.store, self.left, self.random = deployment, store, count, Random(SEED)
        self.instances = [deployment.first, deployment.start(), deployment.start()]
        self.made = defaultdict(list)

    async def flowing(self):
        """Wait until shard 1 has published entries that shard 0 wrote after this call."""
        first, deadline_s = None, time.monotonic() + 120
        while True:
            for instance in self.instances:
                instance.check()
            with suppress(Unavailable):
                journal = await self.store.bounds(self.store.journal)
                number = await self.store.published(1)
                first = first or (journal.end, number)
                if journal.stable > first[0] + 10 and number > first[1] + 10:
                    return
            if time.monotonic() > deadline_s:
                sys.exit(
                    "\n".join(["nothing was published for two minutes", *(i.log for i in self.instances)])
                )
            await asyncio.sleep(0.2)

    async def run(self, *faults):
        for fault in itertools.cycle(faults):
            if not self.left:
                return
            self.left -= 1
            began_s = time.monotonic()
            await fault()
            await self.flowing()
            self.made[fault.__doc__].append(time.monotonic() - began_s)
            note(f"{fault.__doc__}: {self.made[fault.__doc__][-1]:.1f} s, {self.left} to go")

    def victim(self):
        return self.random.choice([one for one in self.instances if is_active(one)] or self.instances)

    def replace(self, instance):
        self.instances[self.instances.index(instance)] = fresh = self.deployment.start()
        return fresh

    async def kill_instance(self):
        """kill -9 of an instance"""
        (victim := self.victim()).kill()
        await self.replace(victim).logs("going on from the checkpoint")

    async def stop_instance(self):
        """SIGTERM to an instance"""
        fresh = self.replace(victim := self.victim())
        if status := await victim.stop():
            sys.exit(f"a clean stop gave exit status {status}:\n{victim.log}")
        await fresh.logs("going on from the checkpoint")

    async def freeze_instance(self):
        """an instance frozen past its takeover"""
        (victim := self.victim()).freeze()
        await asyncio.sleep(PAST_TAKEOVER_S)
        victim.thaw()

    async def kill_broker(self):
        """kill -9 of a broker"""
        kafka, node = self.deployment.kafka, self.random.randrange(3)
        kafka.kill(node)
        await asyncio.sleep(4)
        await asyncio.to_thread(kafka.restart, node)
        await asyncio.sleep(3)  # for it to be in sync before another goes

    async def freeze_broker(self):
        """a broker frozen"""
        kafka, node = self.deployment.kafka, self.random.randrange(3)
        kafka.freeze(node)
        await asyncio.sleep(self.random.choice([2, 5, 10]))
        kafka.thaw(node)
        await asyncio.sleep(3)
