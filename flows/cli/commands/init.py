"""`pcsindy init`."""

import shutil
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from data_contracts.credentials import redact
from flows.common.terminal import print_note
from pcsindy_core.errors import UsageError

if TYPE_CHECKING:
    from data_contracts.archive.finding import ArchiveFile
    from data_contracts.drafting.microgrid import MicrogridDraft
    from data_contracts.drafting.settings import Ask, Question
    from data_contracts.fleet import Fleet

_MOST_SITES_TRIED = 12


def register(app: typer.Typer) -> None:
    @app.command()
    def init(
        files: Annotated[
            list[str],
            typer.Argument(
                metavar="FILES...", help="Files, folders, globs, URLs, or a database's URL#TABLE."
            ),
        ],
        output: Annotated[
            Path | None,
            typer.Option(
                "--output", "-o", help="A file to write, or to add to.", show_default="print it"
            ),
        ] = None,
        name: Annotated[
            str | None,
            typer.Option(
                help="The one microgrid, new or not, that all the files belong to.",
                show_default="one for each site, named after its folder and file",
            ),
        ] = None,
        ask: Annotated[
            bool | None,
            typer.Option(
                "--ask/--no-ask",
                help="Ask what physics cannot settle, or else leave its line open.",
                show_default="ask on a terminal",
            ),
        ] = None,
    ) -> None:
        """Draft a fleet file from an archive, check it by physics, and try it."""
        from data_contracts.drafting.fleet_text import fleet_text, warnings_of
        from data_contracts.errors import ArchiveError

        if ask is None:
            ask = sys.stdin.isatty() and sys.stderr.isatty()
        found, fleet = _find(files), None
        if output is not None and output.exists():
            fleet, found = _fleet_to_extend(output, found)
        drafts = _draft_sites(found, _ask if ask else lambda question: None, name, fleet)
        if output and fleet:
            text = _add(drafts, fleet, output)
        else:
            text = fleet_text(drafts, output.absolute().parent if output else None)
            _write(text, output)
        faults = [fault for draft in drafts for fault in draft.faults]
        for warning in (warning for draft in drafts for warning in warnings_of(draft)):
            print_note(f"warning: {warning}", style="yellow")
        for fault in faults:
            print_note(f"rejected: {redact(fault)}", style="red")
        _conclude(drafts, text, output, "Added to" if fleet else "Wrote")
        raise typer.Exit(ArchiveError.exit_status if faults else 0)


def _find(patterns: list[str]) -> list["ArchiveFile"]:
    from data_contracts.archive.finding import find_files

    found: dict[str, ArchiveFile] = {}
    for pattern in patterns:
        matches = find_files(pattern, Path.cwd())
        if not matches:
            raise UsageError(f"no file matches {redact(pattern)!r}")
        found |= {file.url: file for file in matches}
    return list(found.values())


def _fleet_to_extend(
    output: Path, files: list["ArchiveFile"]
) -> tuple["Fleet", list["ArchiveFile"]]:
    """The fleet of a file that exists, and those of the files that it does not read yet."""
    from data_contracts.drafting.adding import unmapped_files
    from data_contracts.fleet import load_fleet

    try:
        fleet = load_fleet(output)
    except UsageError as error:
        raise UsageError(f"{output} exists already, and cannot be added to: {error}") from None
    if not (new := unmapped_files(files, fleet)):
        raise UsageError(
            f"{output} exists already, and reads all these files; to draft them anew, remove it or "
            "give another --output"
        )
    return fleet, new


def _draft_sites(
    files: list["ArchiveFile"], ask: "Ask", name: str | None, fleet: "Fleet | None"
) -> list["MicrogridDraft"]:
    from data_contracts.drafting.microgrid import draft_microgrid, free_name
    from data_contracts.drafting.sites import sort_into_sites

    if name:
        return [draft_microgrid(files, ask, name)]
    drafts: list[MicrogridDraft] = []
    taken = [each.name for each in fleet.microgrids] if fleet else []
    for site in sort_into_sites(files):
        draft = draft_microgrid(site, ask, None)
        drafts.append(replace(draft, name=free_name(draft.name, taken)))
        taken.append(drafts[-1].name)
    return drafts


def _ask(question: "Question") -> str | None:
    print_note(f"{question.text}.", style="bold")
    answers = {str(number): choice for number, choice in enumerate(question.choices, 1)}
    for number, choice in answers.items():
        print_note(f"  {number}) {choice}")
    answers |= {choice.casefold(): choice for choice in question.choices}
    while True:
        print_note("Type a number, or just Enter to leave it open:")
        typed = sys.stdin.readline().strip().casefold()
        if not typed or typed in answers:
            return answers.get(typed)


def _write(text: str, output: Path | None) -> None:
    if output is None:
        sys.stdout.write(text)
        sys.stdout.flush()
        return
    try:
        output.write_text(text, encoding="utf-8")
    except OSError as error:
        raise UsageError(f"cannot write {output}: {error.strerror}") from None


def _add(drafts: list["MicrogridDraft"], fleet: "Fleet", output: Path) -> str:
    """The file's new text. It keeps its encoding, and is replaced only by one that loads."""
    from data_contracts.drafting.adding import with_microgrids, with_units
    from data_contracts.fleet import make_fleet
    from data_contracts.fleet.yaml_file import OpenQuestionError, parse_yaml
    from data_contracts.formats.encoding import detect_encoding
    from data_contracts.timing.windowing import USUAL_WINDOW_S

    content = output.read_bytes()
    encoding = detect_encoding(content)
    text = content.decode(encoding, "surrogateescape")
    site = next((each for each in fleet.microgrids if each.name == drafts[0].name), None)
    try:
        if site:
            text = with_units(text, drafts[0], site, fleet.directory)
        else:
            text = with_microgrids(text, drafts, fleet.directory)
        with suppress(OpenQuestionError):
            make_fleet(parse_yaml(text, "with the draft"), fleet.directory)
        target = output.resolve()
        copy = target.with_name(f".{target.name}.tmp")
        copy.write_bytes(text.encode(encoding, "surrogateescape"))
        shutil.copymode(target, copy)
        copy.replace(target)
    except (UsageError, OSError, UnicodeError) as error:
        raise UsageError(f"cannot add to {output}, which is unchanged: {error}") from None
    if (window_s := min(draft.window_s for draft in drafts)) < min(fleet.window_s, USUAL_WINDOW_S):
        print_note(f"warning: a recording this short needs window_s: {window_s:g}", style="yellow")
    return text


def _conclude(drafts: list["MicrogridDraft"], text: str, output: Path | None, done: str) -> None:
    from data_contracts.drafting.fleet_text import fleet_text
    from data_contracts.fleet import make_fleet
    from data_contracts.fleet.yaml_file import OpenQuestionError, parse_yaml
    from flows.cli.draft_trial import try_draft

    directory = output.absolute().parent if output else None
    for draft in drafts[:_MOST_SITES_TRIED]:
        with suppress(OpenQuestionError):
            document = parse_yaml(fleet_text([draft], directory), "the draft")
            fleet = make_fleet(document, directory or Path.cwd())
            if drafts[1:]:
                print_note(draft.name, style="bold")
            for line in try_draft(fleet, draft):
                print_note(redact(line))
    if rest := drafts[_MOST_SITES_TRIED:]:
        print_note(f"{len(rest)} more sites were not tried")
    next_step = "Check its guesses"
    try:
        parse_yaml(text, str(output or "the draft"))
    except OpenQuestionError as question:
        print_note(question, style="yellow")
        next_step = "Answer it there"
    if output:
        print_note(f"{done} {output}. {next_step}, then: pcsindy run {output}")
