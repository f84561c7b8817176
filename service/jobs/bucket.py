"""Jobs' files in S3 or a store that speaks its protocol. Credentials and endpoint come from the AWS_* variables."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from service.jobs.files import failure_of
from service.operations.problems import store_unavailable
from service.operations.settings import SetupError

_BLOCK_BYTES = 8 << 20
_CLIENT = {"connect_timeout": 5, "read_timeout": 30, "retries": {"max_attempts": 1}}


class Bucket:
    def __init__(self, url: str) -> None:
        try:
            from s3fs import S3FileSystem
        except ImportError:
            raise SetupError("Storage in S3 needs the `s3` extra: pip install '.[s3]'") from None
        self._root = url.removeprefix("s3://").rstrip("/")
        self._s3 = S3FileSystem(
            use_listings_cache=False,  # other processes write here too
            default_block_size=_BLOCK_BYTES,
            max_concurrency=4,
            config_kwargs=_CLIENT,
        )
        self._s3.retries = 2

    def check(self) -> None:
        bucket, _, prefix = self._root.partition("/")
        try:
            self._s3.call_s3("list_objects_v2", Bucket=bucket, Prefix=f"{prefix}/", MaxKeys=1)
        except Exception as error:
            raise store_unavailable("The S3 bucket") from error

    def keep(self, job_id: str, paths: Iterable[Path]) -> None:
        with self._explained():
            for path in paths:
                self._s3.put_file(str(path), f"{self._root}/{job_id}/{path.name}", chunksize=_BLOCK_BYTES)

    def fetch(self, job_id: str, names: Iterable[str], folder: Path) -> None:
        with self._explained():
            for name in names:
                self._s3.get_file(f"{self._root}/{job_id}/{name}", str(folder / name))

    def open(self, job_id: str, name: str) -> tuple[BinaryIO, int]:
        with self._explained():
            file = self._s3.open(f"{self._root}/{job_id}/{name}", "rb")
            return file, file.size

    def remove(self, job_id: str, names: Iterable[str]) -> None:
        with self._explained():
            for name in names:
                self._s3.rm_file(f"{self._root}/{job_id}/{name}")

    def remove_all(self, job_id: str) -> None:
        self.remove(job_id, self._names(f"{self._root}/{job_id}"))

    def job_ids(self) -> list[str]:
        return self._names(self._root)

    def _names(self, folder: str) -> list[str]:
        with suppress(FileNotFoundError), self._explained():
            return [path.rpartition("/")[2] for path in self._s3.ls(folder, detail=False)]
        return []

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            self.check()  # a missing bucket is an outage, not the loss of one file
            raise
        except Exception as error:  # botocore's and aiohttp's errors share no narrower base
            raise failure_of(error, "The S3 bucket") from error
