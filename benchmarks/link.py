"""CPU time for each message in the MQTT adapter alone, beside unmodified aiomqtt.

The messages have 100 bytes, go at QoS 1, and pass through Mosquitto. With --profile, it prints
where the adapter's time goes instead.
"""

import asyncio
import cProfile
import gc
import sys
import tempfile
import time
from contextlib import contextmanager

import aiomqtt

from benchmarks.load import encode, flood, requests
from benchmarks.measure import print_table, spread
from tarry.mqtt import connect
from tests.support.brokers import Mosquitto
from tests.support.links import reach

COUNT = 20_000
ROUNDS = 5
GROUP = 500  # messages acknowledged, or published by aiomqtt, together
MESSAGES = list(requests(COUNT))
PROTOCOLS = {"5": aiomqtt.ProtocolVersion.V5, "3.1.1": aiomqtt.ProtocolVersion.V311}


async def send_requests(broker):
    await asyncio.to_thread(flood, broker.port, encode(MESSAGES))


async def receive(broker, protocol, meter):
    tickets, finished = [], asyncio.Event()

    def take(_topic, _payload, _retained, ticket):
        tickets.append(ticket)
        if len(tickets) % GROUP == 0:
            link.ack(tickets[-GROUP:])
            if len(tickets) == COUNT:
                finished.set()

    settings = reach(broker, protocol=protocol)
    async with connect(settings, client_id="a", persistent=True, on_message=take) as link:
        await link.subscribe(["in/#"])
        link.pause()
        await send_requests(broker)
        with meter():
            link.resume()
            await finished.wait()


async def publish(broker, protocol, meter):
    async with connect(reach(broker, protocol=protocol), client_id="a") as link:
        with meter():
            for topic, payload in MESSAGES[1:]:
                link.send(topic, payload, lambda _: None)
            await link.publish(*MESSAGES[0])


async def plain_receive(broker, protocol, meter):
    async with aiomqtt.Client("127.0.0.1", broker.port, protocol=PROTOCOLS[protocol]) as client:
        await client.subscribe("in/#", qos=1)
        with meter():
            await send_requests(broker)
            for _ in range(COUNT):
                await anext(client.messages)


async def plain_publish(broker, protocol, meter):
    async with aiomqtt.Client("127.0.0.1", broker.port, protocol=PROTOCOLS[protocol]) as client:
        client.pending_calls_threshold = GROUP
        with meter():
            for at in range(0, COUNT, GROUP):
                group = MESSAGES[at : at + GROUP]
                await asyncio.gather(*(client.publish(*each, qos=1) for each in group))


def run(job, protocol, meter):
    with tempfile.TemporaryDirectory() as folder, Mosquitto(folder) as broker:
        asyncio.run(job(broker, protocol, meter))


def microseconds(job, protocol, rounds):
    spent = []

    @contextmanager
    def meter():
        began = time.thread_time()
        yield
        spent.append((time.thread_time() - began) / COUNT * 1e6)

    for _ in range(rounds):
        run(job, protocol, meter)
    return spent


def main():
    gc.freeze()  # as the daemon does
    gc.set_threshold(5_000, 0, 20_000)
    if "--profile" in sys.argv:
        for job in (receive, publish):
            profile = cProfile.Profile(time.thread_time)
            run(job, "5", lambda profile=profile: profile)
            profile.print_stats("tottime")
        return
    rows = []
    for job, plain in ((receive, plain_receive), (publish, plain_publish)):
        for protocol in PROTOCOLS:
            ours, [theirs] = microseconds(job, protocol, ROUNDS), microseconds(plain, protocol, 1)
            ratio = f"{theirs / sorted(ours)[ROUNDS // 2]:.1f}"
            rows.append([job.__name__, protocol, spread(ours, 1), f"{theirs:.1f}", ratio])
    print_table(["job", "MQTT", "adapter, µs", "aiomqtt, µs", "ratio"], rows)


if __name__ == "__main__":
    main()
