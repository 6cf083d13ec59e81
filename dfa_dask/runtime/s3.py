"""s3fs, held to what a job needs: keys that can change, policies for one prefix, and no failure that goes unsaid."""

import asyncio
import functools
import inspect
import os
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from typing import Any

from botocore.exceptions import ClientError
from fsspec.asyn import sync
from s3fs import S3FileSystem
from s3fs.errors import translate_boto_error

from dfa_dask.errors import InputError
from dfa_dask.runtime.failures import ChangedError, Reply, is_denial, is_transient

_KEY_FILES = {"AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials", "AWS_CONFIG_FILE": "~/.aws/config"}
_CHECKSUM_SETTINGS = ("request_checksum_calculation", "response_checksum_validation")
_OPTIONS = {*inspect.signature(S3FileSystem.__init__).parameters, "profile", "use_listings_cache"} - {"self", "kwargs"}


class S3(S3FileSystem):
    """Under a policy for `prefix/*`, S3 says "denied" both of the bare prefix and of a key that is absent."""

    cachable = False  # fsspec's cache would outlive the keys

    async def get_s3(self, bucket: str | None = None) -> Any:
        """Other stores refuse the checksums that botocore adds unasked, some as a wrong signature."""
        client = await super().get_s3(bucket)
        if ".amazonaws.com" not in client.meta.endpoint_url:
            chosen = self.config_kwargs | self.session.get_scoped_config()
            for name in _CHECKSUM_SETTINGS:
                if name not in chosen and f"AWS_{name.upper()}" not in os.environ:
                    setattr(client.meta.config, name, "when_required")
        return client

    async def _call_s3(self, method: str, *defaults: Any, **request: Any) -> Any:
        """Before 2026.9, s3fs leaves `requester_pays` to each caller. It takes an empty page for an empty listing."""
        while True:
            page = await super()._call_s3(method, self.req_kw, *defaults, **request)
            if not page.get("NextContinuationToken") or page.get("Contents") or page.get("CommonPrefixes"):
                return page
            request |= {"ContinuationToken": page["NextContinuationToken"], "MaxKeys": 1000}

    async def _info(self, path: str, *args: Any, **options: Any) -> dict[str, Any]:
        bucket, key, _ = self.split_path(path)
        try:
            return await super()._info(path, *args, **options)
        except OSError as error:
            answer = Reply.of(error)
            if not (answer and answer.operation.startswith("Head") and answer.status in (301, 400, 403)):
                raise
        # The answer to a HEAD has no body, and so no reason. These requests either get one, or settle it.
        key = key.rstrip("/")
        try:
            if await self._first_name(bucket, f"{key}/" if key else "") is not None or not key:
                return {"name": f"{bucket}/{key}".rstrip("/"), "type": "directory", "size": 0}
        except OSError as error:
            if not (key and is_denial(error)):
                raise
            if "." not in key.rpartition("/")[2]:  # more likely a folder, so the listing's reason is the true one
                raise
        else:
            if not await self._is_listed(bucket, key):
                raise FileNotFoundError(path)
        await self._cat_file(path, start=0, end=1)
        return await super()._info(path, *args, **options)

    async def _cat_file(
        self,
        path: str,
        version_id: str | None = None,
        start: int | None = None,
        end: int | None = None,
        etag: str | None = None,
        **_: Any,
    ) -> bytes:
        """One GET, so that the bytes are of one version, and of the version `etag` if that is given."""
        bucket, key, named_version = self.split_path(path)
        request = {"Bucket": bucket, "Key": key}
        if version := version_id or named_version:
            request["VersionId"] = version
        if start is not None or end is not None:
            request["Range"] = await self._process_limits(path, start, end)
        try:
            response = await self._call_s3("get_object", **request)
        except OSError as error:
            if etag and (answer := Reply.of(error)) and answer.status == 416:
                raise ChangedError from None
            if is_denial(error) and await self._is_listed(bucket, key) is False:
                raise FileNotFoundError(path) from None
            raise
        try:
            if etag and response.get("ETag", etag).strip('"') != etag.strip('"'):
                raise ChangedError
            return await response["Body"].read()
        finally:
            response["Body"].close()

    async def _bulk_delete(self, pathlist: list[str], **_: Any) -> list[str]:
        """S3 answers 200 even if it deleted nothing, and lists the failures in the body."""
        if not pathlist:
            return []
        bucket, keys = self.split_path(pathlist[0])[0], [{"Key": self.split_path(path)[1]} for path in pathlist]
        try:
            response = await self._call_s3("delete_objects", Bucket=bucket, Delete={"Objects": keys, "Quiet": True})
        except OSError as error:  # some stores lack this call, or refuse the checksum that it always has
            if is_denial(error) or is_transient(error):
                raise
            await asyncio.gather(*(self._delete_key(bucket, key["Key"]) for key in keys))
            return pathlist
        for failure in response.get("Errors", []):
            if failure.get("Code") != "NoSuchKey":
                raise translate_boto_error(ClientError({"Error": failure}, "DeleteObjects"))
        return pathlist

    async def _delete_key(self, bucket: str, key: str) -> None:
        with suppress(FileNotFoundError):
            await self._call_s3("delete_object", Bucket=bucket, Key=key)

    async def _walk(self, path: str, *args: Any, **options: Any) -> AsyncIterator[Any]:
        """By default a glob leaves out any folder that it fails to list."""

        def fail(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError):
                raise error

        async for level in super()._walk(path, *args, **options | {"on_error": fail}):
            yield level

    async def _first_name(self, bucket: str, prefix: str) -> str | None:
        page = await self._call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, Delimiter="/", MaxKeys=1)
        names = [entry["Key"] for entry in page.get("Contents", [])]
        return min(names + [entry["Prefix"] for entry in page.get("CommonPrefixes", [])], default=None)

    async def _is_listed(self, bucket: str, key: str) -> bool | None:
        """None if the policy will not tell."""
        try:
            return await self._first_name(bucket, key) == key
        except OSError as error:
            if is_denial(error):
                return None
            raise

    def has_keys_below(self, path: str) -> bool:
        bucket, key, _ = self.split_path(path)
        return sync(self.loop, self._first_name, bucket, f"{key}/" if key else "") is not None

    def delete_keys(self, paths: list[str]) -> None:
        sync(self.loop, self._bulk_delete, paths)


def file_system(options: Mapping[str, Any]) -> S3:
    """A shared client, for as long as the options and the places that hold keys stay as they are."""
    if unknown := sorted(options.keys() - _OPTIONS):
        raise InputError(
            f"S3 has no storage option {unknown[0]!r}. Use those of s3fs, such as anon, requester_pays, profile, "
            "endpoint_url, key, secret and token."
        )
    variables = sorted((name, os.environ[name]) for name in os.environ if name.startswith("AWS_"))
    slot = _slot(repr((os.getpid(), options, variables, _key_file_stamps())))
    if not slot:
        slot.append(S3(**{**options, "use_listings_cache": False}))
    return slot[0]


def forget_keys() -> None:
    _slot.cache_clear()


@functools.lru_cache(16)
def _slot(_circumstances: str) -> list[S3]:
    return []


def _key_file_stamps() -> list[tuple[int, int]]:
    stamps = []
    for variable, default in _KEY_FILES.items():
        with suppress(OSError):
            facts = os.stat(os.path.expanduser(os.environ.get(variable, default)))
            stamps.append((facts.st_mtime_ns, facts.st_size))
    return stamps
