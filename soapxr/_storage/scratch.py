"""A writer's scratch folder, which also tells other writers of its target that it is alive.

A writer renews a file there as long as it lives. To commit, it adds a second file, and goes ahead
only if it then sees no such file of another living writer. That needs no more of a file system
than listings that are up to date, and what a killed writer leaves soon counts for nothing.
"""

from __future__ import annotations

import os
import random
import shutil
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from soapxr._errors import SoapError
from soapxr._storage.place import Place

LEASE = 120.0  # seconds without a renewal, after which a writer counts as dead
RENEWALS = 12  # in each lease
_ALIVE, _COMMITTING = "in-use", "committing"
_writers: list[str] = []  # the scratch folder of each task at work in this process
_writers_changed = threading.Condition()


class Scratch:
    def __init__(self, target: Place) -> None:
        self._prefix = f".{target.name}.partial-"
        self.place = target.beside(self._prefix + uuid.uuid4().hex[:8])
        self.precious = False  # it holds the only whole version of the target
        self._ended = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    @contextmanager
    def in_use(self) -> Iterator[Scratch]:
        """Only a success clears up after killed writers: theirs may be the only whole version."""
        try:
            self.place.make_folder()
            self._sign()
            self._renewer.start()
            yield self
            with suppress(OSError):
                for other in filter(self._is_dead, self._others()):
                    _remove(other)
        finally:
            self._end()

    def _sign(self) -> None:
        with (self.place / _ALIVE).open("wb") as file:
            file.write(f"{_machine()} {os.getpid()} {time.time()}".encode())

    def _renew(self) -> None:
        while not self._ended.wait(LEASE / RENEWALS):
            with suppress(Exception):  # the next renewal may get through
                if (self.place / _ALIVE).exists():
                    self._sign()

    def _others(self) -> list[Place]:
        found = (each for each in self.place.parent.children() if each.name != self.place.name)
        return [each for each in found if each.name.startswith(self._prefix)]

    def _is_dead(self, other: Place) -> bool:
        sign, renewed = other / _ALIVE, None
        try:
            machine, process, renewed = sign.read().decode().split()
            if machine == _machine() and not psutil.pid_exists(int(process)):
                return True
        except ValueError:
            pass  # it is being renewed, or an earlier release wrote it
        except FileNotFoundError:
            if other.in_object_store:
                return True
            sign = other  # a writer may have made its folder just now
        try:  # writers' clocks may differ, so the file system's own times come first
            ours, theirs = (each.system.modified(each.path) for each in (self.place / _ALIVE, sign))
        except (OSError, NotImplementedError):
            return renewed is not None and time.time() - float(renewed) > LEASE
        return bool((ours - theirs).total_seconds() > LEASE)

    @contextmanager
    def committing(self) -> Iterator[None]:
        """Wait until no other writer of the target is in its own such stretch."""
        ticket, began = self.place / _COMMITTING, time.monotonic()
        try:
            while True:
                if not (self.place / _ALIVE).exists():
                    raise SoapError(
                        "This write stalled, and another job took over. Nothing was changed."
                    )
                self._sign()  # if renewals have lapsed, others would disregard the ticket
                ticket.write(b"")
                if not (rivals := list(filter(_is_committing, self._others()))):
                    break
                ticket.delete()
                for rival in filter(self._is_dead, rivals):
                    (rival / _COMMITTING).delete()
                if time.monotonic() - began > 5 * LEASE:
                    raise SoapError(
                        f"Another job is still committing its write from {rivals[0]}, so nothing "
                        "was changed. If no job is running, delete that folder."
                    )
                time.sleep(random.uniform(0.02, 0.3))
            yield
        finally:
            with suppress(OSError):
                ticket.delete()

    def _end(self) -> None:
        """The folder may hold patients' rows, so another Ctrl-C waits until they are gone."""
        failing, interrupt = sys.exc_info()[1], None
        while True:
            try:
                self._ended.set()
                if self._renewer.is_alive():
                    self._renewer.join()
                with suppress(OSError):
                    (self.place / _ALIVE).delete()
                with _writers_changed:
                    _writers_changed.wait_for(lambda: self.place.path not in _writers, timeout=60)
                if isinstance(failing, KeyboardInterrupt):
                    time.sleep(0.2)  # Zarr's own threads finish what the interrupted call began
                if not self.precious:
                    _remove(self.place)
                break
            except KeyboardInterrupt as again:
                interrupt = again
        if interrupt is not None and failing is None:
            raise interrupt


def _is_committing(other: Place) -> bool:
    try:
        return (other / _COMMITTING).exists(strict=True)
    except PermissionError as error:
        raise SoapError(
            f"Another user's job may be committing its write from {other}, which this user cannot "
            "read, so nothing was changed. If no job is running, delete that folder."
        ) from error


def _machine() -> str:
    """Machines and containers may share a host's name but not its process ids."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return socket.gethostname() + boot + os.readlink("/proc/self/ns/pid")
    except OSError:
        return f"{socket.gethostname()}{psutil.boot_time():.0f}"


@contextmanager
def writing_in(scratch: Place) -> Iterator[None]:
    """For tasks. Dask cannot stop one that runs, so it cleans up if the write was given up."""
    with _writers_changed:
        _writers.append(scratch.path)
    try:
        if not (scratch / _ALIVE).exists():
            raise SoapError(
                f"A worker cannot see {scratch}. The store must be on a shared file system."
            )
        try:
            yield
        finally:
            if not (scratch / _ALIVE).exists():
                _remove(scratch)
    finally:
        with _writers_changed:
            _writers.remove(scratch.path)
            _writers_changed.notify_all()


def _remove(folder: Place) -> None:
    for _ in range(3):  # a task may be removing it too
        with suppress(OSError):
            if not folder.exists():
                return
            if folder.local:
                shutil.rmtree(folder.path)
            else:
                folder.empty()
                folder.system.rmdir(folder.path)
