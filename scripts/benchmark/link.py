"""link.py FD FD: joins two sockets like a distant link, until either closes."""

import os
import queue
import socket
import sys
import threading
import time

ROUND_TRIP = 0.02
BYTES_A_SECOND = 12 << 20
# What is under way, and when it is due.
Line = queue.SimpleQueue[tuple[float, bytes]]


def receive(source: socket.socket, line: Line) -> None:
    idle_at = 0.0
    while data := source.recv(256 << 10):
        idle_at = max(idle_at, time.monotonic()) + len(data) / BYTES_A_SECOND
        line.put((idle_at + ROUND_TRIP / 2, data))
    os._exit(0)


def deliver(sink: socket.socket, line: Line) -> None:
    while True:
        due, data = line.get()
        time.sleep(max(0, due - time.monotonic()))
        sink.sendall(data)


if __name__ == "__main__":
    threading.excepthook = lambda _: os._exit(1)
    near, far = (socket.socket(fileno=int(word)) for word in sys.argv[1:])
    for source, sink in (near, far), (far, near):
        line: Line = queue.SimpleQueue()
        threading.Thread(target=receive, args=(source, line)).start()
        threading.Thread(target=deliver, args=(sink, line)).start()
    # Signal handlers and exit hooks need a main thread that is still there.
    threading.Event().wait()
