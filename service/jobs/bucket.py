"""Jobs' files in S3 or a store that speaks its protocol. Credentials and endpoint come from the AWS_* variables."""

import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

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
            # botocore reads only AWS_DEFAULT_REGION. AWS's other tools, and its platforms, prefer this one.
            client_kwargs={"region_name": os.environ.get("AWS_REGION") or None},
        )
        self._s3.retries = 2

    def check(self) -> None:
        try:
            self._list(self._root, MaxKeys=1)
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
            return io.BufferedReader(_Download(file, self._explained)), file.size

    def remove(self, job_id: str, names: Iterable[str]) -> None:
        with self._explained():
            for name in names:
                self._s3.rm_file(f"{self._root}/{job_id}/{name}")

    def remove_all(self, job_id: str) -> None:
        self.remove(job_id, self._names(f"{self._root}/{job_id}"))

    def job_ids(self) -> list[str]:
        return self._names(self._root)

    def _names(self, folder: str) -> list[str]:
        """Not s3fs's `ls`, which lists the whole parent of a folder that is empty."""
        with self._explained():
            pages = [self._list(folder)]
            while token := pages[-1].get("NextContinuationToken"):
                pages.append(self._list(folder, ContinuationToken=token))
        paths = [each["Key"] for page in pages for each in page.get("Contents", ())]
        paths += [each["Prefix"].removesuffix("/") for page in pages for each in page.get("CommonPrefixes", ())]
        return [name for path in paths if (name := path.rpartition("/")[2])]

    def _list(self, folder: str, **more: object) -> dict[str, Any]:
        bucket, _, prefix = f"{folder}/".partition("/")
        return self._s3.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, Delimiter="/", **more)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            self.check()  # a missing bucket is an outage, not the loss of one file
            raise
        except Exception as error:  # botocore's and aiohttp's errors share no narrower base
            raise failure_of(error, "The S3 bucket") from error


class _Download(io.RawIOBase):
    """An open object. s3fs fetches it only as it is read, so reads fail as calls to the bucket do."""

    def __init__(self, file: Any, explained: Callable[[], AbstractContextManager[None]]) -> None:
        self._file, self._explained = file, explained

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        with self._explained():
            return self._file.readinto(buffer)

    def close(self) -> None:
        self._file.close()
        super().close()
