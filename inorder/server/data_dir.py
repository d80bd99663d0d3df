"""The data folder: the embedded database, generated keys, and alerts when there is no SMTP."""

import os
from collections.abc import Callable
from pathlib import Path

DEFAULT_DATA_DIR = Path(".inorder")

CLUSTER = "postgres"
API_KEY = "api-key"
SECRET_KEY = "secret-key"
# Where the server that uses this folder listens, for the local CLI.
URL = "url"


class DataDir:
    def __init__(self, path: Path) -> None:
        # Like a shell, and unlike `Path.expanduser`, it leaves the `~name` of no user as it is.
        self.path = Path(os.path.expanduser(path)).absolute()

    def create(self) -> None:
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)

    def read(self, name: str) -> str | None:
        try:
            return (self.path / name).read_text().strip() or None
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, name: str, text: str) -> None:
        os.replace(self._draft(name, text), self.path / name)
        self._sync()

    def remove(self, name: str) -> None:
        (self.path / name).unlink(missing_ok=True)

    def read_or_generate(self, name: str, generate: Callable[[], str]) -> tuple[str, bool]:
        """Also says whether the value is new. Of two nodes that race, one value wins."""
        if text := self.read(name):
            return text, False
        text = generate()
        draft = self._draft(name, text)
        try:
            os.link(draft, self.path / name)
        except OSError:  # It exists now, or this file system has no links.
            if other := self.read(name):
                return other, False
            os.replace(draft, self.path / name)
        finally:
            draft.unlink(missing_ok=True)
        self._sync()
        return text, True

    def _draft(self, name: str, text: str) -> Path:
        """Private from its first byte, and on disk before it is used: it may be a key."""
        self.create()
        draft = self.path / f".{name}.{os.getpid()}"
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        return draft

    def _sync(self) -> None:
        folder = os.open(self.path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
