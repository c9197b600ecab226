"""Runs gcp-storage-emulator with a thread for each connection.

As it comes it has one thread, and Arrow, which keeps a download open while it asks for more, waits for ever.
"""

import http.server
import os
import sys
import threading

from gcp_storage_emulator import server

lock, handle, reply = threading.Lock(), server.Router.handle, server.Response.close


def handle_alone(router, method):
    with lock:
        handle(router, method)


def reply_alongside(response):
    response["Connection"] = "close"  # Some of its handlers leave a request's body unread.
    lock.release()
    try:
        reply(response)
    finally:
        lock.acquire()


if __name__ == "__main__":
    server.Router.handle, server.Response.close = handle_alone, reply_alongside
    # Without HTTP/1.1, curl waits a second before each upload.
    server.RequestHandler.protocol_version, server.RequestHandler.disable_nagle_algorithm = "HTTP/1.1", True
    http.server.HTTPServer = http.server.ThreadingHTTPServer
    http.server.HTTPServer.request_queue_size = 64
    server.Server("127.0.0.1", int(sys.argv[1]), False, sys.argv[2], data_dir=os.path.abspath("data")).run()
