"""A parser whose configs are checked and in any Unicode encoding, and whose errors are one line."""

from typing import Any, NoReturn

import yaml
from jsonargparse import ArgumentParser, Namespace

from lightning_semicp.serving.documents import MOST_DEPTH
from lightning_semicp.serving.files import read_text

_MOST_BYTES = 2**22
_MOST_VALUES = 1_000_000  # with aliases expanded


class Parser(ArgumentParser):
    def parse_path(self, path: Any, *args: Any, **kwargs: Any) -> Namespace:
        if not (text := read_text(path, _MOST_BYTES)).strip():
            raise ValueError(f"The config {path} is empty.")
        try:
            _check_config(text)
        except ValueError as error:
            raise ValueError(f"The config {path} {error}") from None
        except yaml.YAMLError:
            pass  # for the parser to describe
        config: Namespace = self.parse_string(text, str(path), *args, **kwargs)
        return config

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message)


class _Keys:
    """Hears a mapping's keys and values in turn."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._is_key = False

    def note(self, event: Any) -> None:
        self._is_key = not self._is_key
        if self._is_key and (key := getattr(event, "value", "<<")) != "<<":
            if key in self._seen:
                line = event.start_mark.line + 1
                raise ValueError(f"repeats the key {key!r} in line {line}. Join the two.")
            self._seen.add(key)


def _check_config(text: str) -> None:
    """Refuse repeated keys, of which YAML keeps the last, and what is too deep or too large."""
    # For each open collection: its anchor, the values before it, and a mapping's keys.
    levels: list[tuple[str | None, int, _Keys | None]] = []
    sizes: dict[str | None, int] = {}
    values = 0
    for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
        if isinstance(event, yaml.CollectionEndEvent):
            anchor, before, _ = levels.pop()
            sizes[anchor] = values - before
        if not isinstance(event, yaml.NodeEvent):
            continue
        if levels and (keys := levels[-1][2]):
            keys.note(event)
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _, _ in levels):
                raise ValueError(f"has the alias *{event.anchor} within itself.")
            values += sizes.get(event.anchor, 0)
        values += 1
        if isinstance(event, yaml.CollectionStartEvent):
            levels.append(
                (
                    event.anchor,
                    values,
                    _Keys() if isinstance(event, yaml.MappingStartEvent) else None,
                )
            )
        if len(levels) > MOST_DEPTH or values > _MOST_VALUES:
            raise ValueError(
                f"is past the limit of {MOST_DEPTH} levels or {_MOST_VALUES:,} values."
            )
