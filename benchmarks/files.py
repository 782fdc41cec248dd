"""The memory and the time that a file takes on its way in and out."""

import contextlib
import http.client
import os
import time
from pathlib import Path

import orjson

from benchmarks.serving import Server, serve
from benchmarks.tables import table

_MEBIBYTE = 2**20
_SIZES = (1, 100, 1000)


def results_table(folder: Path) -> str:
    folder.mkdir()
    rows = []
    with serve("files_app", folder) as server:
        for size in _SIZES:
            started = time.perf_counter()
            key = _upload(server, size)
            uploaded = time.perf_counter()
            with server.open("GET", f"/films/{key}/file") as response:
                received = sum(map(len, iter(lambda: response.read(_MEBIBYTE), b"")))
            if received != size * _MEBIBYTE:
                raise RuntimeError(f"{received} bytes of {size} MiB came back")
            seconds = (uploaded - started, time.perf_counter() - uploaded)
            peak = server.worker_memory("VmHWM")
            rows.append([f"{size:,} MiB", *(f"{each:.2f} s" for each in seconds), f"{peak:.0f} MB"])
    return table(["File", "Upload", "Download", "Worker's peak memory so far"], rows)


def _upload(server: Server, size: int) -> int:
    head = b'--cut\r\nContent-Disposition: form-data; name="file"; filename="film"\r\n\r\n'
    parts = [head, *[os.urandom(_MEBIBYTE)] * size, b"\r\n--cut--\r\n"]
    headers = {
        "Content-Type": "multipart/form-data; boundary=cut",
        "Content-Length": str(sum(map(len, parts))),
    }
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.port, 900)) as link:
        link.request("POST", "/films", parts, headers)
        return orjson.loads(link.getresponse().read())["id"]
