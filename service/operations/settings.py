"""Every setting of the service. Each is read from the variable `PNLSCA_` plus its name in capitals."""

import base64
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, SecretStr, ValidationError, ValidationInfo, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from service.operations.cpus import usable_cpus
from service.task import Limits

_PREFIX = "PNLSCA_"
_LINK_SCHEMES = ("tcp://", "udp://", "sctp://")
_LINK_NAME = re.compile(r"_SERVICE_(HOST|PORT)|_PORT_\d+_(TCP|UDP|SCTP)")  # Kubernetes' other variables for a Service
_HOST = re.compile(r"(?:(?P<name>[a-z0-9_.-]+)|\[(?P<address>[0-9a-f:.]+)\])(?::(?P<port>\d{1,5}))?", re.ASCII)
SECRET_BYTES = range(24, 65)
"""What Standard Webhooks asks for."""
NEW_SECRET = "make one with: echo whsec_$(openssl rand -base64 32)"
Seconds = Annotated[float, Field(gt=0, le=1e9)]


class SetupError(Exception):
    """The service cannot start as it is set up. The message says what to change."""


def _state_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "pnlsca"


class Settings(BaseSettings):
    """docs/deployment.md explains each."""

    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    worker_port: int | None = Field(None, ge=0, le=65535)
    root_path: str = Field("", pattern=r"^(/[\w.~-]+)*$")
    api_keys: Annotated[tuple[SecretStr, ...], NoDecode] = ()

    data_dir: Path = Field(default_factory=_state_folder)
    redis_url: SecretStr | None = None
    storage_url: str | None = None

    workers: int = Field(default_factory=usable_cpus, ge=1, le=256)
    worker_max_tasks: int = Field(1000, ge=1)
    worker_memory_bytes: int = Field(2 << 30, ge=256 << 20, lt=1 << 62)
    task_timeout_seconds: Seconds = 3600
    drain_seconds: float = Field(25, ge=0, le=1e9)

    max_upload_bytes: int = Field(2 << 30, ge=1)  # an hour of 48 kHz stereo in 32-bit float is 1.4 GB
    max_samples: int = Field(Limits().max_samples, ge=1)
    max_waiting_requests: int = Field(64, ge=0)
    max_wait_seconds: Seconds = 300
    max_queued_jobs: int = Field(1000, ge=1)

    job_ttl_seconds: Seconds = 24 * 3600
    job_max_attempts: int = Field(10, ge=1)  # with 5, a spell of crashes from other causes failed sound jobs
    job_lease_seconds: float = Field(30, ge=1, le=1e9)

    webhook_hosts: Annotated[tuple[tuple[str, int | None], ...], NoDecode] = ()
    webhook_secret: SecretStr | None = Field(None, validate_default=True)
    webhook_timeout_seconds: Seconds = 10

    max_live_streams: int = Field(64, ge=0)
    live_idle_seconds: Seconds = 60
    live_origins: Annotated[tuple[str, ...], NoDecode] = ()

    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"

    @property
    def chore_seconds(self) -> float:
        """The pause between two searches for dead workers and expired jobs."""
        return min(self.job_lease_seconds / 6, self.job_ttl_seconds, 5)

    @property
    def webhook_key(self) -> bytes:
        return b"" if self.webhook_secret is None else _key_of(self.webhook_secret)

    @field_validator("port", "worker_port", mode="before")
    @classmethod
    def _skip_links(cls, value: Any, info: ValidationInfo) -> Any:
        """Kubernetes sets PNLSCA_PORT=tcp://... in every pod of a namespace that has a Service named pnlsca."""
        is_link = isinstance(value, str) and value.startswith(_LINK_SCHEMES)
        return cls.model_fields[str(info.field_name)].default if is_link else value

    @field_validator("api_keys", mode="before")
    @classmethod
    def _split_keys(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        keys = [key.strip() for key in value.split(",") if key.strip()]
        if not keys:
            raise ValueError("holds no key; unset it to serve without keys")
        if not all(key.isascii() and key.isprintable() for key in keys):
            raise ValueError("a key must be printable ASCII, to travel in a header")
        return keys

    @field_validator("live_origins", mode="before")
    @classmethod
    def _split_origins(cls, value: Any) -> Any:
        return (
            [each.rstrip("/") for each in value.lower().replace(",", " ").split()] if isinstance(value, str) else value
        )

    @field_validator("webhook_hosts", mode="before")
    @classmethod
    def _split_hosts(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        hosts = []
        for text in value.lower().replace(",", " ").split():
            if not (host := _HOST.fullmatch(text)) or not 0 < int(host["port"] or 1) < 1 << 16:
                raise ValueError("give hosts as example.com, example.com:8443 or [::1]:80, with no scheme, path or *")
            hosts.append((host["name"] or host["address"], host["port"]))
        return hosts

    @field_validator("webhook_secret")
    @classmethod
    def _check_secret(cls, value: SecretStr | None, info: ValidationInfo) -> SecretStr | None:
        if value is None and info.data.get("webhook_hosts"):
            raise ValueError(f"is needed to sign webhooks; {NEW_SECRET}")
        if value is not None and not _key_of(value):
            raise ValueError(f"must be whsec_ and then base64; {NEW_SECRET}")
        return value

    @field_validator("data_dir")
    @classmethod
    def _absolute(cls, value: Path) -> Path:
        return value.expanduser().absolute()

    @field_validator("log_level", "log_format", mode="before")
    @classmethod
    def _lower(cls, value: str) -> str:
        return value.lower()


def _key_of(secret: SecretStr) -> bytes:
    """The bytes that a Standard Webhooks secret stands for. Empty where it is none."""
    text = secret.get_secret_value().strip().removeprefix("whsec_")
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
    except ValueError:
        return b""


def load_settings(**given: Any) -> Settings:
    """The settings from the environment, with each of `given` that is not None in its place."""
    try:
        return Settings(**{name: value for name, value in given.items() if value is not None})
    except ValidationError as error:
        # The values stay out of the message: they may be secrets.
        causes = (
            f"{_PREFIX}{str(each['loc'][0]).upper()}: {each['msg'].removeprefix('Value error, ')}"
            for each in error.errors()
        )
        raise SetupError("; ".join(causes)) from None


def unknown_variables() -> list[str]:
    """Variables that look like settings and are none. A mistyped `PNLSCA_API_KEYS` would leave the service open."""
    known = {_PREFIX + name.upper() for name in Settings.model_fields}
    ours = (name for name in os.environ if name.startswith(_PREFIX) and not name.startswith(_PREFIX + "TEST_"))
    links = (name for name, value in os.environ.items() if value.startswith(_LINK_SCHEMES) or _LINK_NAME.search(name))
    return sorted(set(ours).difference(known, links))
