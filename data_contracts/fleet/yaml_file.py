"""Reading a fleet file's YAML, within limits and without YAML's guesses at types."""

from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import yaml

from data_contracts import limits
from data_contracts.fleet.places import Place, PlacedDict, PlacedList
from data_contracts.fleet.stray_text import stray_text
from data_contracts.formats.encoding import decode
from pcsindy_core.errors import UsageError

_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_MERGE = "tag:yaml.org,2002:merge"
# What `init` writes where it cannot tell, and the word before its question.
OPEN_VALUE, OPEN_MARK = "<open>", "OPEN"


class OpenQuestionError(UsageError):
    """A draft still has a question to be answered."""


class _TextLoader(_SafeLoader):
    """Leaves scalars as text for the models to convert, so `NO`, `010` and `1.10` stay names."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [rule for rule in rules if rule[0] in ("tag:yaml.org,2002:null", _MERGE)]
        for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def __init__(self, text: str, file: str = "") -> None:
        super().__init__(text)
        self._file = file

    def construct_placed_dict(self, node: yaml.MappingNode) -> Iterator[PlacedDict]:
        yield (mapping := PlacedDict())
        mapping.update(self.construct_mapping(node))
        mapping.places = {self.construct_object(key): self._place(key) for key, _ in node.value}

    def construct_placed_list(self, node: yaml.SequenceNode) -> Iterator[PlacedList]:
        yield (entries := PlacedList())
        entries.extend(self.construct_sequence(node))
        entries.places = dict(enumerate(map(self._place, node.value)))

    def _place(self, node: yaml.Node) -> Place:
        return Place(self._file, node.start_mark.line + 1)

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        # Once merged, a mapping rightly holds the keys it overrides twice.
        if not hasattr(node, "keys_checked"):
            _refuse_repeated_keys(node)
            node.keys_checked = True
        super().flatten_mapping(node)


_TextLoader.add_constructor("tag:yaml.org,2002:map", _TextLoader.construct_placed_dict)
_TextLoader.add_constructor("tag:yaml.org,2002:seq", _TextLoader.construct_placed_list)


def read_document(path: Path, is_included: bool = False) -> dict[str, Any]:
    """A file's top-level mapping. Raises UsageError."""
    text = read_text(path)
    try:
        return parse_yaml(text, str(path), is_included)
    except OpenQuestionError:
        raise
    except UsageError as error:
        raise with_hidden_cause(error, path) from None


def with_hidden_cause(error: UsageError, path: Path) -> UsageError:
    """The error, after any stray character in the file that is its likely cause."""
    cause = stray_text(read_text(path))
    return UsageError(f"{path}: {cause} | {error}") if cause else error


def read_text(path: Path) -> str:
    """Raises UsageError if the file cannot be had."""
    try:
        with path.open("rb") as file:
            content = file.read(limits.FLEET_FILE_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read the fleet file {path}: {error.strerror}") from None
    if len(content) > limits.FLEET_FILE_BYTES:
        raise UsageError(
            f"{path} is over the fleet file limit of {limits.FLEET_FILE_BYTES:,} bytes"
        )
    try:
        return decode(content)
    except ValueError as error:
        raise UsageError(f"{path}: invalid YAML: {str(error).splitlines()[0]}") from None


def parse_yaml(text: str, name: str, is_included: bool = False) -> dict[str, Any]:
    """The top-level mapping. Raises UsageError, which calls the text by `name`."""
    try:
        _check_events(text, name)
        document = _TextLoader(text, name).get_single_data()
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        is_token = "cannot start any token" in str(error.problem)
        hint = "; indent with spaces, not tabs, and quote values that start with a sign" * is_token
        raise UsageError(f"{name}{line}: invalid YAML: {error.problem}{hint}") from None
    except OpenQuestionError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise UsageError(f"{name}: invalid YAML: {str(error).splitlines()[0]}") from None
    if is_included and not isinstance(document, dict):
        raise UsageError(f"{name} is included, so it needs a key such as 'microgrids'")
    if not isinstance(document, dict):
        raise UsageError(
            f"{name} is not a fleet file: it needs the key 'microgrids'; `pcsindy init` drafts one"
        )
    return document


def _refuse_repeated_keys(node: yaml.MappingNode) -> None:
    seen = set()
    for key, _ in node.value:
        if key.tag == _MERGE or not isinstance(key.value, Hashable):
            continue
        if key.value in seen:
            problem = f"the key {key.value!r} is given twice; remove one"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
        seen.add(key.value)


def _refuse_open(text: str, name: str, index: int) -> None:
    before, _, question = text.split("\n")[index].partition(f"# {OPEN_MARK}: ")
    key = before.strip().partition(":")[0]
    asked = question.partition(" # ")[0].strip() or f"Replace {OPEN_VALUE} with a value"
    raise OpenQuestionError(f"{name}, line {index + 1} ({key}) is still open. {asked}")


def _check_events(text: str, name: str) -> None:
    """Find open questions, and count what aliases expand to, before anything is built."""
    values = 0
    open_collections: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, _TextLoader):
        if isinstance(event, yaml.ScalarEvent) and event.value == OPEN_VALUE:
            _refuse_open(text, name, event.start_mark.line if event.start_mark else 0)
        elif isinstance(event, yaml.AliasEvent) and event.anchor in dict(open_collections):
            problem = f"*{event.anchor} stands inside its own anchor"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)
        elif isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, values))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, values_before = open_collections.pop()
            sizes[anchor] = values - values_before
        values += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if values > limits.FLEET_FILE_VALUES:
            raise ValueError(
                f"with its aliases expanded it is over the limit of "
                f"{limits.FLEET_FILE_VALUES:,} values"
            )
        if len(open_collections) > limits.FLEET_FILE_DEPTH:
            raise ValueError(f"it is nested deeper than the limit of {limits.FLEET_FILE_DEPTH}")
