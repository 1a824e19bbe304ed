"""What a part of a problem says of itself for a report: some facts, and the files that it uses."""

import hashlib
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable


@dataclass(frozen=True)
class UsedFile:
    """A file that a study was made from. `digest` is what `sha256sum` prints for it."""

    role: str
    name: str
    digest: str

    @classmethod
    def of(cls, role: str, name: str, content: bytes) -> "UsedFile":
        return cls(role, name, hashlib.sha256(content).hexdigest())


@dataclass(frozen=True)
class Account:
    """Lines of text by their headings, and the files that they speak of."""

    facts: dict[str, str] = field(default_factory=dict)
    files: tuple[UsedFile, ...] = ()

    def __or__(self, other: "Account") -> "Account":
        return Account(self.facts | other.facts, tuple(dict.fromkeys(self.files + other.files)))

    @classmethod
    def read(cls, plain: dict[str, Any]) -> "Account":
        return cls(plain["facts"], tuple(UsedFile(**file) for file in plain["files"]))


@runtime_checkable
class Accountable(Protocol):
    """A simulator that can say what it runs."""

    def account(self) -> Account:
        """Its facts begin with "simulator". They hold no secret, since reports are passed on."""
