"""Books and starting points that the tests in virtual time share."""

from tests.engine.builders import make_book, tick
from tests.service.world import World, by_index

BOOK = make_book()
FAMILY = make_book([{"id": f"I{number}"} for number in range(8)])
A_AT_55 = 1051.546392


async def with_one_level(book=BOOK, **settings):
    world = World(book, **settings)
    running = world.start()
    world.send(0, tick("A", 55))
    await world.wait(2)
    return world, running


def seqs(world):
    return {id: [level["seq"] for level in levels] for id, levels in by_index(world.read("levels")).items()}
