"""What the daemon connects to, each real and on loopback: a broker, an OPC UA server, and an HTTP server."""

import json
import os
import shutil
import socket
import ssl
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from tests.service.harness import PATIENCE, eventually

HOST = "127.0.0.1"


def program(name):
    found = shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    return found or pytest.skip(f"{name} is not installed")


@contextmanager
def reserved_port():
    """Connections to it are refused until a server binds it, and meanwhile no other test is handed it."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((HOST, 0))
        yield holder.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def connection(peer, name):
    return next(status for status in peer.daemon.view.connections() if status["name"] == name)


def reaches(peer, name, **wanted):
    """The connection's status, once it has these values."""
    return eventually(lambda: wanted.items() <= (status := connection(peer, name)).items() and status)


def certificate(folder, name):
    """A self-signed pair, NAME.pem and NAME.key, that does for TLS on loopback and for OPC UA."""
    pem, key = folder / f"{name}.pem", folder / f"{name}.key"
    command = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"]
    names = f"subjectAltName=IP:{HOST},URI:urn:{name}"
    subprocess.run([*command, "-addext", names, "-out", pem, "-keyout", key], check=True, capture_output=True)
    return str(pem), str(key)


class Mosquitto:
    def __init__(self, folder, port):
        pytest.importorskip("paho.mqtt")
        self.folder, self.port, self.url, self.process = folder, port, f"mqtt://{HOST}:{port}", None

    def start(self, settings="allow_anonymous true"):
        config = self.folder / "mosquitto.conf"
        # Run by root, it would change to a user who may not read the test's folder.
        config.write_text(f"user root\nmax_queued_messages 100000\nlistener {self.port} {HOST}\n{settings}\n")
        self.process = subprocess.Popen([program("mosquitto"), "-c", config], stderr=subprocess.DEVNULL)
        eventually(lambda: listens(self.port) or self.process.poll() is not None)
        assert self.process.poll() is None
        return self

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def publish(self, topic, *payloads, retain=False, **access):
        from paho.mqtt.publish import multiple

        bodies = [body if isinstance(body, bytes) else json.dumps(body) for body in payloads]
        multiple([(topic, body, 1, retain) for body in bodies], HOST, self.port, **access)


@contextmanager
def controller(port, values, prepare=None):
    """Yields the nodes ns=2;s=NAME by name. `prepare` sets the server's security."""
    pytest.importorskip("asyncua")
    from asyncua import ua
    from asyncua.sync import Server, ThreadLoop

    loop = ThreadLoop()
    loop.daemon = True  # or a failure here would hang the whole run
    loop.start()
    server = Server(tloop=loop)
    server.set_endpoint(f"opc.tcp://{HOST}:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    server.register_namespace("urn:plant")
    nodes = {
        name: server.nodes.objects.add_variable(ua.NodeId(name, 2), f"2:{name}", value)
        for name, value in values.items()
    }
    if prepare:
        prepare(server)
    server.start()
    try:
        yield nodes
    finally:
        server.stop()
        loop.stop()


class Hook:
    """`answer` maps a request's JSON to a status, or to a status and headers."""

    def __init__(self, port):
        self.port, self.url, self.server = port, f"http://{HOST}:{port}/hook", None
        self.requests, self.taken, self.answer = [], [], lambda _: 200

    def start(self, pair=None):
        hook = self

        class Handler(BaseHTTPRequestHandler):
            timeout = PATIENCE

            def do_POST(self):
                self.json = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                answer = hook.answer(self.json)
                status, headers = answer if isinstance(answer, tuple) else (answer, {})
                hook.requests.append(self)
                hook.taken += [self.json] * (status == 200)
                self.send_response(status)
                for header in (headers | {"Content-Length": "2"}).items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(b"ok")

            def log_message(self, *_):
                pass

        self.server = ThreadingHTTPServer((HOST, self.port), Handler)
        if pair:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*pair)
            self.server.socket = context.wrap_socket(self.server.socket, server_side=True)
        threading.Thread(target=self.server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def stop(self):
        if self.server:
            self.server.shutdown()
            self.server.server_close()

    @property
    def ids(self):
        return [event["id"] for event in self.taken]


class Rows:
    """An observer that keeps the rows, and the names of their channels."""

    def __init__(self):
        self.rows = []

    def on_batch(self, batch):
        self.channels = batch.monitor.channels
        self.rows += list(batch.rows)

    def __getattr__(self, _):
        return lambda *_: None

    def end_with(self, row):
        eventually(lambda: self.rows and np.array_equal(self.rows[-1], row, equal_nan=True))
