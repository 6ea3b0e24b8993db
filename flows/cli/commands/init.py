"""`pcsindy init`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from data_contracts.credentials import redact
from flows.common.terminal import print_note
from pcsindy_core.errors import UsageError

if TYPE_CHECKING:
    from data_contracts.archive.finding import ArchiveFile
    from data_contracts.drafting.draft import Question
    from data_contracts.drafting.microgrid import MicrogridDraft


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
            typer.Option("--output", "-o", help="A new file to write.", show_default="print it"),
        ] = None,
        name: Annotated[
            str | None,
            typer.Option(help="The microgrid's name.", show_default="after its folder and file"),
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
        from data_contracts.drafting.microgrid import draft_microgrid
        from data_contracts.errors import ArchiveError

        if output is not None and output.exists():
            raise UsageError(f"{output} exists already; remove it, or give another --output")
        if ask is None:
            ask = sys.stdin.isatty() and sys.stderr.isatty()
        draft = draft_microgrid(_find(files), _ask if ask else lambda question: None, name)
        text = fleet_text(draft, output.absolute().parent if output else None)
        _write(text, output)
        for warning in warnings_of(draft):
            print_note(f"warning: {warning}", style="yellow")
        for fault in draft.faults:
            print_note(f"rejected: {redact(fault)}", style="red")
        _conclude(draft, text, output)
        raise typer.Exit(ArchiveError.exit_status if draft.faults else 0)


def _find(patterns: list[str]) -> list["ArchiveFile"]:
    from data_contracts.archive.finding import find_files

    found: dict[str, ArchiveFile] = {}
    for pattern in patterns:
        matches = find_files(pattern, Path.cwd())
        if not matches:
            raise UsageError(f"no file matches {redact(pattern)!r}")
        found |= {file.url: file for file in matches}
    return list(found.values())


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


def _conclude(draft: "MicrogridDraft", text: str, output: Path | None) -> None:
    from data_contracts.fleet import make_fleet
    from data_contracts.fleet.yaml_file import OpenQuestionError, parse_yaml
    from flows.cli.draft_trial import try_draft

    try:
        document = parse_yaml(text, str(output or "the draft"))
    except OpenQuestionError as question:
        print_note(question, style="yellow")
        next_step = "Answer it there"
    else:
        fleet = make_fleet(document, output.absolute().parent if output else Path.cwd())
        for line in try_draft(fleet, draft):
            print_note(redact(line))
        next_step = "Check its guesses"
    if output:
        print_note(f"Wrote {output}. {next_step}, then: pcsindy run {output}")
