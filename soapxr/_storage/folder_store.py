"""A Zarr store on a file system that has real folders, such as SFTP."""

import asyncio
from typing import Any

from fsspec.asyn import AsyncFileSystem
from zarr.storage import FsspecStore


class _OnThreads(AsyncFileSystem):
    """The calls that Zarr makes, on a blocking file system."""

    cachable = False

    def __init__(self, place: Any, asynchronous: bool = True) -> None:
        super().__init__(asynchronous=asynchronous)
        self.place = place

    async def _call(self, name: str, *arguments: Any, **options: Any) -> Any:
        def call() -> Any:
            return getattr(self.place.system, name)(*arguments, **options)

        return await asyncio.to_thread(call)

    async def _cat_file(self, path: str, start: Any = None, end: Any = None, **_: Any) -> Any:
        if not await self._exists(path):  # FTP and others have errors of their own for that
            raise FileNotFoundError(path)
        return await self._call("cat_file", path, start, end)

    async def _pipe_file(self, path: str, value: bytes, **_: Any) -> None:
        await asyncio.to_thread(self.place.at(path).parent.make_folder)
        await self._call("pipe_file", path, value)

    async def _rm(self, path: str, **_: Any) -> None:
        if await self._call("isfile", path):
            await self._call("rm_file", path)

    async def _exists(self, path: str, **_: Any) -> Any:
        return await self._call("exists", path)

    async def _info(self, path: str, **_: Any) -> Any:
        return await self._call("info", path)

    async def _ls(self, path: str, detail: bool = True, **_: Any) -> Any:
        if not await self._exists(path):
            raise FileNotFoundError(path)
        return await self._call("ls", path, detail=detail)

    async def _find(self, path: str, **options: Any) -> Any:
        return await self._call("find", path, **options)


def store_on(place: Any) -> FsspecStore:
    return FsspecStore(_OnThreads(place), path=place.path)
