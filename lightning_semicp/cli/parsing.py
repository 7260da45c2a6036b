"""A parser whose configs may be in any Unicode encoding, and whose errors are one line."""

from typing import Any, NoReturn

from jsonargparse import ArgumentParser, Namespace

from lightning_semicp.conformal.storage.files import read_text


class Parser(ArgumentParser):
    def parse_path(self, path: Any, *args: Any, **kwargs: Any) -> Namespace:
        if not (text := read_text(path)).strip():
            raise ValueError(f"The config {path} is empty.")
        config: Namespace = self.parse_string(text, str(path), *args, **kwargs)
        return config

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message)
