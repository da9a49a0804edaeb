"""Rows from an OPC UA server, each from one read of all its nodes. Nothing is ever written.

A subscription tells only of changes, so until a time-out it cannot tell a dead server from a steady plant, and rows
made from it would repeat the last values. A read that is answered shows that they are the server's present ones.
"""

import asyncio
import math
import queue
import re
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import Any

from rpstream.errors import InputError
from rpstream.events.event import iso_time
from rpstream.formats.wording import counted
from rpstream.service import log
from rpstream.service.config import Config
from rpstream.service.config.sources import NODE_ID, OpcuaSource
from rpstream.service.connection import TIMEOUT_SECONDS, explain
from rpstream.service.inputs.inlet import Inlet
from rpstream.service.inputs.intake import Stopped
from rpstream.service.inputs.reaching import Reaching
from rpstream.service.inputs.rows import Row, checked_row, is_unit

POLL_SECONDS = 0.1
SESSION_MILLISECONDS = 30_000  # a controller has few sessions, and a kill leaves one open for this long
NODES_A_READ = 1000  # where the server names no lower limit
WAITING_CELLS = 2**20  # read but not yet on disk; beyond this, rows are dropped
HAS_PROPERTY = "i=46"
SEVERITY = 0xC000_0000  # the bits of a status that are clear if it is good, and not if it is uncertain or bad


class OpcuaInput(Reaching):
    """A second thread stores, so that reads keep their pace while the disk or the monitor is slow."""

    @staticmethod
    def tables(config: Config) -> list[OpcuaSource]:
        return config.opcua

    def __init__(self, source: OpcuaSource, inlet: Inlet) -> None:
        self._source = source
        self._waiting: queue.SimpleQueue[Row | str] = queue.SimpleQueue()  # rows, and complaints
        self._faults: dict[str, str] = {}  # by channel
        self._cells: dict[str, list[str]] = {}  # the channels that each node gives, as far as that is known
        self._units: dict[str, str] = {}  # by node
        self._overflowed = 0  # rows since the last that there was room for
        super().__init__(source, inlet, "opcua")
        threading.Thread(target=self._store, name="opcua-store", daemon=True).start()

    def _attend(self) -> None:
        from asyncua import ua

        log.mute("asyncua")
        try:
            asyncio.run(self._session())
        except ua.UaError as error:
            raise ConnectionError(explain(error, self._secrets)) from None

    async def _session(self) -> None:
        client = await _client(self._source)
        try:
            await _connect(client, self._source)
            nodes, most = await _nodes(client, self._source), await _nodes_a_read(client)
            await self._describe(client, nodes[:-1], most)
            every = self._source.table.every
            due = time.monotonic()
            while not self._stopping.is_set():
                if (left := due - time.monotonic()) > 0:
                    await asyncio.sleep(min(left, POLL_SECONDS))
                    await client.check_connection()
                    continue
                self._take(await _read(client, nodes, most))
                self._backoff.reset()
                due += every * (1 + (time.monotonic() - due) // every)  # a turn that was missed is not made up
        finally:
            with suppress(Exception):
                await client.disconnect()

    async def _describe(self, client: Any, nodes: list[Any], most: int) -> None:
        """An array has its dimensions before it has a value."""
        from asyncua import ua

        channels, limit = self._source.table.nodes, self._inlet.config.settings.limits.channels
        ranks = await _read(client, nodes, most, ua.AttributeIds.ValueRank)
        shapes = await _read(client, nodes, most, ua.AttributeIds.ArrayDimensions)
        for channel, rank, shape in zip(channels, map(_content, ranks), map(_content, shapes), strict=True):
            if isinstance(shape, list) and shape and 0 < math.prod(shape) <= limit:
                cells = [".".join(map(str, [channel, *place])) for place in product(*map(range, shape))]
            else:
                cells = [] if isinstance(rank, int) and rank >= 0 else [channel]
            self._cells.setdefault(channel, cells)
        with suppress(ua.UaStatusCodeError):  # a small server may not offer this
            self._units = {c: unit for c, unit in zip(channels, await _units(client, nodes, most), strict=True) if unit}

    def _take(self, results: list[Any]) -> None:
        *results, state = results
        if _fault(state) is None and state.Value.Value != 0:
            self.connection.down("the server says that it is not running")
            return
        cells: dict[str, float] = {}
        for channel, result in zip(self._source.table.nodes, results, strict=True):
            if (fault := _fault(result)) is None:
                found = dict(_elements(channel, result.Value.Value))
                self._cells[channel] = list(found)
                self._faults.pop(channel, None)
            else:
                found = dict.fromkeys(self._cells[channel], math.nan)
                if self._faults.get(channel) != fault:
                    self._faults[channel] = fault
                    self._hand_over(f"{channel!r} is missing: its node {fault}", 1)
            cells |= found
            if channel in self._units:
                self._intake.units.update(dict.fromkeys(found, self._units[channel]))
        if len(self._faults) == len(results):
            self.connection.down(f"no node has a good value; the first {next(iter(self._faults.values()))}")
            return
        only = results[0].Value.Value if len(results) == 1 else None
        is_spectrum = isinstance(only, list) and not isinstance(only[0], list)
        names, limits = None if is_spectrum else tuple(cells), self._inlet.config.settings.limits
        try:
            row = checked_row(names, list(cells.values()), iso_time(time.time()), limits)
        except InputError as error:
            self.connection.down(str(error))
            return
        self.connection.passed += 1
        self._hand_over(row, len(row.values))

    def _hand_over(self, item: Row | str, cells: int) -> None:
        if self._waiting.qsize() * cells >= WAITING_CELLS:
            self.connection.dropped, self._overflowed = self.connection.dropped + 1, self._overflowed + 1
        else:
            if self._overflowed and isinstance(item, Row):
                self._waiting.put(f"{counted(self._overflowed, 'row')} could not be stored in time, and went untested")
                self._overflowed = 0
            self._waiting.put(item)
        self.connection.backlog = self._waiting.qsize()
        if isinstance(item, Row) and not self._intake.is_waiting:
            self.connection.up()

    def _store(self) -> None:
        while not self._stopping.is_set():
            items = []
            with suppress(queue.Empty):
                items.append(self._waiting.get(timeout=POLL_SECONDS))
                items += [self._waiting.get() for _ in range(self._waiting.qsize())]
            for item in items:
                if isinstance(item, str):
                    self._intake.complain(item)
            try:
                self._intake.store([item for item in items if isinstance(item, Row)])
            except Stopped:
                return
            except Exception as error:  # or reads would go on, and look well, with nobody to store them
                log.seldom("exception", "internal error in an input", connection=self.connection.name)
                self._intake.complain(f"rows went untested after an internal error: {explain(error, self._secrets)}")
            self.connection.backlog = self._waiting.qsize()


async def _client(source: OpcuaSource) -> Any:
    from asyncua import Client
    from asyncua.crypto import security_policies
    from asyncua.crypto.uacrypto import CertProperties

    server, path = source.server, source.table.endpoint.strip().partition("://")[2].partition("/")[1:]
    # The watchdog's interval is also how long it lets the server take.
    client = Client(server.address + "".join(path), TIMEOUT_SECONDS, watchdog_intervall=TIMEOUT_SECONDS)
    client.name = client.description = "rpstream"
    client.session_timeout = SESSION_MILLISECONDS
    if server.user:
        client.set_user(server.user)
        client.set_password(server.password or "")
    if identity := source.identity:
        client.application_uri = identity.application_uri
        await client.set_security(
            getattr(security_policies, f"SecurityPolicy{source.table.policy or 'Basic256Sha256'}"),
            CertProperties(identity.certificate, "der"),
            CertProperties(identity.private_key, "der"),
            server_certificate=CertProperties(identity.server_certificate, "der"),
        )
    return client


async def _connect(client: Any, source: OpcuaSource) -> None:
    """Servers say little of why they refuse a handshake, so the likely cause is added."""
    try:
        await client.connect()
    except Exception as error:
        cause = explain(error, [source.server.password])
        if getattr(error, "errno", None) or re.search("BadUser|BadIdentity|BadTooMany", cause):
            raise
        if source.identity:
            hint = "check server_certificate and policy, and that the server trusts this certificate"
        else:
            hint = "the server may want a certificate"
        raise ConnectionError(f"{'no endpoint fits' if 'No matching endpoints' in cause else cause}; {hint}") from None


async def _nodes(client: Any, source: OpcuaSource) -> list[Any]:
    """The nodes to read, and last the server's state. A namespace's index may change when the server restarts."""
    from asyncua import ua

    parts: list[Any] = [found.groups() for node in source.table.nodes.values() if (found := NODE_ID.fullmatch(node))]
    namespaces = await client.get_namespace_array() if any(uri for _, uri, _ in parts) else []
    nodes = []
    for index, uri, name in parts:
        if uri and uri not in namespaces:
            raise ConnectionError(f"the server has no namespace {uri!r}")
        space: Any = namespaces.index(uri) if uri else int(index or 0)
        # The library's parser would split a name at each semicolon.
        node = ua.NodeId(name[2:], space) if name[0] == "s" else ua.NodeId.from_string(f"ns={space};{name}")
        nodes.append(client.get_node(node))
    return [*nodes, client.get_node(ua.ObjectIds.Server_ServerStatus_State)]


async def _nodes_a_read(client: Any) -> int:
    from asyncua import ua

    node = client.get_node(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
    [limit] = await client.read_attributes([node])
    return NODES_A_READ if _fault(limit) else min(limit.Value.Value or NODES_A_READ, NODES_A_READ)


async def _read(client: Any, nodes: list[Any], most: int, *attribute: Any) -> list[Any]:
    results = []
    for first in range(0, len(nodes), most):
        results += await client.read_attributes(nodes[first : first + most], *attribute)
    return results


async def _units(client: Any, nodes: list[Any], most: int) -> list[str | None]:
    """From each node's property `EngineeringUnits`."""
    from asyncua import ua

    step: Any = ua.RelativePathElement(TargetName=ua.QualifiedName("EngineeringUnits", 0))
    step.ReferenceTypeId, step.IsInverse, step.IncludeSubtypes = ua.NodeId.from_string(HAS_PROPERTY), False, True
    paths, found = [ua.BrowsePath(node.nodeid, ua.RelativePath([step])) for node in nodes], []
    for first in range(0, len(paths), most):
        found += await client.uaclient.translate_browsepaths_to_nodeids(paths[first : first + most])
    properties = {at: client.get_node(path.Targets[0].TargetId) for at, path in enumerate(found) if path.Targets}
    units: list[str | None] = [None] * len(nodes)
    for at, result in zip(properties, await _read(client, list(properties.values()), most), strict=True):
        text: Any = getattr(getattr(_content(result), "DisplayName", None), "Text", None)
        units[at] = text.strip() if is_unit(text) else None
    return units


def _content(result: Any) -> Any:
    return result.Value.Value if result.Value else None


def _elements(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Those of an array or a matrix are `name.0` or `name.0.0`, and on."""
    if isinstance(value, list) and value:
        for index, member in enumerate(value):
            yield from _elements(f"{name}.{index}", member)
    else:
        yield name, value


def _fault(result: Any) -> str | None:
    """Why a node's value cannot be used."""
    if result.StatusCode and result.StatusCode.value & SEVERITY:
        return f"has the status {result.StatusCode.name}"
    numbers = [number for _, number in _elements("", _content(result))]
    if not all(isinstance(number, int | float) for number in numbers):
        return "holds no number"
    return "holds no number" if all(math.isnan(number) for number in numbers) else None
