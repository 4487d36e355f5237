import asyncio
import logging
import sys


def chained():
    try:
        {}["key"]
    except KeyError as error:
        raise ValueError("no stock") from error


def group():
    async def fail(error):
        raise error

    async def both():
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(fail(ValueError("one")))
            tasks.create_task(fail(KeyError("two")))

    asyncio.run(both())


def after_group():
    try:
        group()
    except Exception:
        chained()


def syntax():
    compile("x = (", "settings.py", "exec")


def logged():
    try:
        group()
    except Exception:
        logging.exception("order 17 failed")


globals()[sys.argv[1]]()
