"""The real UM-Bridge server, on loopback, with models for the tests."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import partial

import numpy as np

MATRIX = np.array([[1.0, 0.5, 0.0], [0.0, 2.0, -1.0], [0.3, 0.0, 1.0]])


def predictions(theta, level):
    return (1 + 0.1 / 4**level) * MATRIX @ theta


@contextmanager
def running():
    """Yields the address and the process. Requests wait in the socket until it is up."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        command = [sys.executable, __file__, str(listener.fileno())]
        server = subprocess.Popen(command, pass_fds=[listener.fileno()])
    try:
        yield url, server
    finally:
        server.kill()
        server.wait()


def serve(listener):
    import umbridge
    from aiohttp import web

    class Linear(umbridge.Model):
        """Two input vectors and two output vectors."""

        def get_input_sizes(self, config):
            return [1, 2]

        def get_output_sizes(self, config):
            return [2, 1]

        def supports_evaluate(self):
            return True

        def supports_gradient(self):
            return self.name == "forward"

        def __call__(self, parameters, config):
            time.sleep(config.get("sleep", 0))
            if config.get("fail"):
                raise ArithmeticError("diverged")
            values = predictions(np.concatenate(parameters), config.get("level", 0)).tolist()
            if config.get("overflow"):
                values = [np.nan, np.inf, -np.inf]
            if self.name == "pid":
                values[0] = os.getpid()
            return [values[:2], values[2:]]

        def gradient(self, out_wrt, in_wrt, parameters, sens, config):
            parts = [slice(0, 2), slice(2, 3)][out_wrt], [slice(0, 1), slice(1, 3)][in_wrt]
            return (sens @ predictions(np.eye(3), config.get("level", 0))[parts]).tolist()

    # serve_models takes no host and would bind every interface; with no port it binds nothing.
    web.run_app = partial(web.run_app, sock=listener, print=None)
    umbridge.serve_models([Linear("forward"), Linear("pid")], port=None)


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])))
