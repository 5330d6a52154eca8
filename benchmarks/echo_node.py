"""Our protocol with no filter behind it, to do the same work as the peers' far ends."""

import sys

import numpy as np

from estimator_node.mqtt.address import parse_broker
from estimator_node.mqtt.client import run_on_selector_loop
from estimator_node.mqtt.connection import Connection
from estimator_node.protocol.frames import Kind, Message, decode, encode
from estimator_node.protocol.inbox import Inbox
from estimator_node.protocol.payloads import estimate_key
from estimator_node.protocol.topics import topic

NAME = "echo"


async def serve(url: str) -> None:
    inboxes: dict[str, Inbox] = {}
    fields, arrays = {"compute_us": 10}, {estimate_key(0, "voltage_v"): np.zeros((2, 2, 8))}

    def receive(_topic: str, payload: bytes) -> None:
        request = decode(payload)
        if request.kind is Kind.OPEN:
            inboxes[request.run] = Inbox(0, request.count("window"))
        elif request.kind is Kind.SAMPLES:
            inboxes[request.run].accept(request)
            reply = encode(Message(Kind.ESTIMATES, request.run, request.sequence, fields, arrays))
            inboxes[request.run].complete(reply)
            connection.send(topic("replies", NAME, request.run), reply)

    connection = Connection(parse_broker(url), [topic("requests", NAME)], receive)
    async with connection.kept_up():
        print("ready", flush=True)
        await connection.given_up()


if __name__ == "__main__":
    run_on_selector_loop(serve(sys.argv[1]))
